#include "bridge/wire.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/random.h>

#include "util/util.h"

#define HEX_DIGITS 16U

const char *bridge_id_format(char out[static BRIDGE_ID_BYTES], struct bridge_id id)
{
	/* Each message of a topic has an id, and snprintf() would take several times as long. */
	for (unsigned i = 0; i < HEX_DIGITS; i++) {
		out[HEX_DIGITS - 1 - i] = "0123456789abcdef"[(id.source >> (4 * i)) & 15];
		out[2 * HEX_DIGITS - i] = "0123456789abcdef"[(id.number >> (4 * i)) & 15];
	}
	out[HEX_DIGITS] = '-';
	out[BRIDGE_ID_BYTES - 1] = '\0';
	return out;
}

static bool parse_hex(uint64_t *value, const char *text, char end)
{
	*value = 0;
	for (unsigned i = 0; i < HEX_DIGITS; i++) {
		if (text[i] >= '0' && text[i] <= '9')
			*value = *value << 4 | (uint64_t)(text[i] - '0');
		else if (text[i] >= 'a' && text[i] <= 'f')
			*value = *value << 4 | (uint64_t)(text[i] - 'a' + 10);
		else
			return false;
	}
	return text[HEX_DIGITS] == end;
}

bool bridge_id_parse(struct bridge_id *id, const char *text)
{
	return text && parse_hex(&id->source, text, '-') &&
	       parse_hex(&id->number, text + HEX_DIGITS + 1, '\0');
}

struct bridge_id bridge_id_new(void)
{
	struct bridge_id id = { 0 };

	if (getrandom(&id.source, sizeof(id.source), 0) < 0)
		id.source = bp_now_ns() ^ (uint64_t)getpid() << 40;
	return id;
}

const char *bridge_wire_get(natsMsg *msg, const char *key)
{
	const char *value = NULL;

	return natsMsgHeader_Get(msg, key, &value) == NATS_OK ? value : NULL;
}

uint64_t bridge_wire_subject_number(const natsMsg *msg, int base)
{
	return strtoull(strrchr(natsMsg_GetSubject(msg), '.') + 1, NULL, base);
}

bool bridge_wire_says(const natsMsg *msg, const char *text)
{
	return (size_t)natsMsg_GetDataLength(msg) == strlen(text) &&
	       memcmp(natsMsg_GetData(msg), text, strlen(text)) == 0;
}

bool bridge_wire_numbers(const char *text, uint64_t *numbers, size_t n)
{
	for (size_t i = 0; i < n; i++) {
		char *end;

		if (!text || !isdigit((uint8_t)*text))
			return false;
		errno = 0;
		numbers[i] = strtoull(text, &end, 10);
		if (errno || *end != (i + 1 < n ? ' ' : '\0'))
			return false;
		text = end + 1;
	}
	return true;
}

/* Adds the headers to `out`, unless that is NULL, and their size to `bytes`. */
static natsStatus label(natsMsg *out, const struct bp_msg *msg, const struct bridge_labels *labels,
			size_t *bytes)
{
	char header[BRIDGE_HEADER_TEXT_BYTES], error[sizeof("4294967295")];
	const char *const pairs[][2] = {
		{ BRIDGE_HEADER_KEY, msg->header_size ? header : NULL },
		{ BRIDGE_ERROR_KEY, msg->error ? error : NULL },
		{ BRIDGE_POOL_KEY, labels->pool },
		{ BRIDGE_ID_KEY, labels->id },
		{ BRIDGE_CALLER_KEY, labels->caller },
		{ BRIDGE_DEDUPLICATION_KEY, labels->deduplication },
	};
	natsStatus status = NATS_OK;

	bridge_header_encode(header, msg);
	if (msg->error)
		(void)snprintf(error, sizeof(error), "%" PRIu32, msg->error);
	for (size_t i = 0; i < BP_ARRAY_SIZE(pairs) && status == NATS_OK; i++) {
		if (!pairs[i][1])
			continue;
		if (out)
			status = natsMsgHeader_Set(out, pairs[i][0], pairs[i][1]);
		else
			*bytes += strlen(pairs[i][0]) + strlen(": \r\n") + strlen(pairs[i][1]);
	}
	return status;
}

natsStatus bridge_wire_label(natsMsg *out, const struct bp_msg *msg,
			     const struct bridge_labels *labels)
{
	return label(out, msg, labels, &(size_t){ 0 });
}

size_t bridge_wire_label_bytes(const struct bp_msg *msg, const struct bridge_labels *labels)
{
	size_t bytes = strlen("NATS/1.0\r\n\r\n");

	label(NULL, msg, labels, &bytes);
	return bytes;
}
