#include "config/value.h"

#include <ctype.h>
#include <string.h>
#include <strings.h>

#include "util/util.h"

#define DIGITS "0123456789"
#define FRACTION_DIGITS_MAX 18 /* so that a fraction times a unit fits in 128 bits */

struct unit {
	const char *names; /* separated by spaces */
	uint64_t factor;
};

struct quantity {
	const struct unit *units; /* up to one without names */
	uint64_t max;
	const char *malformed;
};

static bool is_among(const char *word, const char *names)
{
	const size_t length = strlen(word);

	while (*names) {
		const size_t name_length = strcspn(names, " ");

		if (name_length == length && strncasecmp(names, word, length) == 0)
			return true;
		names += name_length + (names[name_length] == ' ');
	}
	return false;
}

/* 0 for an unknown unit, and 1 for none. */
static uint64_t factor_of(const struct unit *units, const char *name)
{
	for (; *name && units->names; units++)
		if (is_among(name, units->names))
			return units->factor;
	return *name ? 0 : 1;
}

static const char *read_quantity(const char *text, const struct quantity *kind, uint64_t *result)
{
	if (text[0] == '-' && isdigit((unsigned char)text[1]))
		return "is negative";
	text += text[0] == '+';

	const size_t n_whole = strspn(text, DIGITS);
	const char *fraction = text + n_whole + (text[n_whole] == '.');
	const size_t n_fraction = strspn(fraction, DIGITS);
	const char *unit = fraction + n_fraction + strspn(fraction + n_fraction, " \t");
	const uint64_t factor = factor_of(kind->units, unit);

	if (n_whole && unit[0] == ',' && isdigit((unsigned char)unit[1]))
		return "has a comma, which could mean decimals or thousands: use a point or nothing";
	/* Without a unit, 4.096 is more likely to be 4096 than 4. */
	if (n_whole + n_fraction == 0 || factor == 0 || (factor == 1 && fraction != text + n_whole))
		return kind->malformed;

	unsigned __int128 whole = 0;
	unsigned __int128 part = 0;
	uint64_t divisor = 1;

	for (size_t i = 0; i < n_whole && whole <= UINT64_MAX; i++)
		whole = whole * 10 + (unsigned)(text[i] - '0');
	for (size_t i = 0; i < n_fraction && i < FRACTION_DIGITS_MAX; i++, divisor *= 10)
		part = part * 10 + (unsigned)(fraction[i] - '0');

	const unsigned __int128 total = whole * factor + part * factor / divisor;
	if (total > kind->max)
		return "is too large";
	*result = (uint64_t)total;
	return NULL;
}

const char *bp_value_size(const char *text, uint64_t *bytes)
{
	static const struct unit units[] = {
		{ "b byte bytes", 1 },
		{ "k ki kb kib", BP_KIB },
		{ "m mi mb mib", BP_MIB },
		{ "g gi gb gib", BP_GIB },
		{ "t ti tb tib", 1024 * BP_GIB },
		{ 0 },
	};
	static const struct quantity size = { units, UINT64_MAX,
					      "is not a size, such as 4096, 512M or 1.5 GiB" };

	return read_quantity(text, &size, bytes);
}

const char *bp_value_duration(const char *text, uint32_t *ms)
{
	static const struct unit units[] = {
		{ "ms msec millisecond milliseconds", 1 },
		{ "s sec secs second seconds", 1000 },
		{ "m min mins minute minutes", 60000 },
		{ "h hr hour hours", 3600000 },
		{ 0 },
	};
	static const struct quantity duration = { units, UINT32_MAX,
						  "is not a time, such as 100ms, 5s or 1min" };
	uint64_t value;
	const char *fault = read_quantity(text, &duration, &value);

	if (fault)
		return fault;
	if (value && isdigit((unsigned char)text[strlen(text) - 1]))
		return "needs a unit: ms, s, min or h";
	*ms = (uint32_t)value;
	return NULL;
}

const char *bp_value_count(const char *text, uint32_t *count)
{
	static const struct unit none = { 0 };
	static const struct quantity number = { &none, UINT32_MAX, "is not a whole number" };
	uint64_t value;
	const char *fault = read_quantity(text, &number, &value);

	if (!fault)
		*count = (uint32_t)value;
	return fault;
}

const char *bp_value_switch(const char *text, bool *on)
{
	const bool yes = is_among(text, "yes true on 1");

	if (!yes && !is_among(text, "no false off 0"))
		return "is neither yes nor no";
	*on = yes;
	return NULL;
}
