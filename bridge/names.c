#include "bridge/names.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "util/hash.h"

/* Returns the new end of the text, which it terminates. */
static char *append(char *end, uint8_t byte, bool plain)
{
	return end + (plain ? snprintf(end, 2, "%c", byte) : snprintf(end, 4, "%%%02X", byte));
}

void bridge_subject(char subject[static BRIDGE_SUBJECT_BYTES], const char *prefix, const char *kind,
		    const char *name)
{
	char *end = subject + snprintf(subject, BRIDGE_SUBJECT_BYTES, "%s.%s.", prefix, kind);

	for (const char *at = name; *at; at++)
		end = append(end, (uint8_t)*at, strchr(BRIDGE_PLAIN_BYTES, *at));
}

void bridge_stream(char stream[static BRIDGE_STREAM_BYTES], const char *subject)
{
	const size_t hash_bytes = sizeof("~0123456789abcdef");

	/* A long name is cut, and ends in a hash of the whole. */
	if (snprintf(stream, BRIDGE_STREAM_BYTES, "%s", subject) >= (int)BRIDGE_STREAM_BYTES)
		(void)snprintf(stream + BRIDGE_STREAM_BYTES - hash_bytes, hash_bytes,
			       "~%016" PRIx64, bp_hash(subject, strlen(subject)));

	/* A stream's name cannot have dots, and nats-server 2.9 garbles one with a percent sign. */
	for (char *at = stream; (at = strpbrk(at, ".%"));)
		*at = *at == '.' ? '+' : '~';
}

uint64_t bridge_pieces_key(const char *text)
{
	const char *kind = strstr(text, ".channel-pieces.");

	if (!kind)
		kind = strstr(text, ".channel-first.");
	if (!kind)
		return 0;

	const char *name = strchr(kind + 1, '.') + 1;
	return bp_hash(name, strcspn(name, ".")) | 1;
}

void bridge_header_encode(char text[static BRIDGE_HEADER_TEXT_BYTES], const struct bp_msg *msg)
{
	*text = '\0';
	for (uint32_t i = 0; i < msg->header_size; i++) {
		const uint8_t byte = msg->header[i];
		const bool inner = i > 0 && i + 1 < msg->header_size;

		text = append(text, byte,
			      byte == ' ' ? inner : byte > ' ' && byte <= '~' && byte != '%');
	}
}

bool bridge_header_decode(struct bp_msg *msg, const char *text)
{
	for (msg->header_size = 0; *text; text++) {
		uint8_t byte = (uint8_t)*text;

		if (msg->header_size == BP_HEADER_MAX)
			return false;
		/* Other clients may send a percent sign that starts no escape. */
		if (byte == '%' && isxdigit((uint8_t)text[1]) && isxdigit((uint8_t)text[2])) {
			byte = (uint8_t)strtoul((char[]){ text[1], text[2], '\0' }, NULL, 16);
			text += 2;
		}
		msg->header[msg->header_size++] = byte;
	}
	return true;
}
