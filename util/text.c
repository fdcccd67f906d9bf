#include "util/text.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "util/util.h"

#define ELLIPSIS "..."
#define ESCAPE_BYTES 4 /* \xNN */

/* The length of the UTF-8 sequence at `text`, or 0 if it is invalid. Stops at the terminator. */
static size_t decode(const unsigned char *text, uint32_t *code)
{
	static const uint32_t smallest[] = { 0, 0, 0x80, 0x800, 0x10000 };

	*code = text[0];
	if (text[0] < 0x80)
		return 1;
	if (text[0] < 0xc0 || text[0] >= 0xf8)
		return 0;

	const size_t length = text[0] < 0xe0 ? 2 : text[0] < 0xf0 ? 3 : 4;
	*code &= 0x7fU >> length;
	for (size_t i = 1; i < length; i++) {
		if ((text[i] & 0xc0) != 0x80)
			return 0;
		*code = *code << 6 | (text[i] & 0x3fU);
	}
	if (*code < smallest[length] || *code > 0x10ffff || (*code >= 0xd800 && *code <= 0xdfff))
		return 0;
	return length;
}

static bool is_plain(uint32_t code)
{
	static const struct {
		uint32_t first, last;
	} unsafe[] = {
		{ 0x00, 0x1f }, /* C0 controls */
		{ 0x7f, 0x9f }, /* delete and the C1 controls */
		{ 0x061c, 0x061c }, /* Arabic letter mark */
		{ 0x200e, 0x200f }, /* direction marks */
		{ 0x2028, 0x202e }, /* line and paragraph separators, direction overrides */
		{ 0x2066, 0x2069 }, /* direction isolates */
		{ 0xfeff, 0xfeff }, /* byte-order mark */
	};

	for (size_t i = 0; i < BP_ARRAY_SIZE(unsafe); i++)
		if (code >= unsafe[i].first && code <= unsafe[i].last)
			return false;
	return true;
}

const char *bp_text_escape(char *out, size_t out_bytes, const char *text)
{
	const unsigned char *in = (const unsigned char *)text;
	size_t used = 0;
	size_t cut = 0; /* the last border between characters with room for the ellipsis */

	while (*in) {
		uint32_t code;
		const size_t length = decode(in, &code);
		const bool plain = length && is_plain(code) && !(code == '\\' && in[1] == 'x');
		const size_t needed = plain ? length : ESCAPE_BYTES;

		if (used + needed >= out_bytes) {
			memcpy(out + cut, ELLIPSIS, sizeof(ELLIPSIS));
			return out;
		}
		if (plain)
			memcpy(out + used, in, length);
		else
			snprintf(out + used, ESCAPE_BYTES + 1, "\\x%02x", *in);
		in += plain ? length : 1;
		used += needed;
		if (used + sizeof(ELLIPSIS) <= out_bytes)
			cut = used;
	}
	out[used] = '\0';
	return out;
}

const char *bp_text_size(char out[static BP_TEXT_SIZE_BYTES], uint64_t bytes)
{
	static const char *const units[] = { "B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB" };
	double value = (double)bytes;
	size_t unit = 0;

	/* From 1023.95 on, one decimal would round to 1024. */
	for (; value >= 1023.95; unit++)
		value /= 1024;

	const bool whole = bytes % (UINT64_C(1) << (10 * unit)) == 0;
	snprintf(out, BP_TEXT_SIZE_BYTES, "%.*f %s", whole ? 0 : 1, value, units[unit]);
	return out;
}

const char *bp_text_age(char out[static BP_TEXT_SIZE_BYTES], uint64_t then_s)
{
	static const struct {
		uint64_t seconds;
		char letter;
	} units[] = { { 86400, 'd' }, { 3600, 'h' }, { 60, 'm' }, { 1, 's' } };
	const uint64_t now_s = (uint64_t)time(NULL);
	const uint64_t age_s = now_s - BP_MIN(then_s, now_s);

	for (size_t i = 0; i + 1 < BP_ARRAY_SIZE(units); i++) {
		if (age_s < units[i].seconds)
			continue;
		snprintf(out, BP_TEXT_SIZE_BYTES, "%" PRIu64 "%c%02" PRIu64 "%c",
			 age_s / units[i].seconds, units[i].letter,
			 age_s % units[i].seconds / units[i + 1].seconds, units[i + 1].letter);
		return out;
	}
	snprintf(out, BP_TEXT_SIZE_BYTES, "%" PRIu64 "s", age_s);
	return out;
}
