/*
 * A pool's names and headers are any bytes, and NATS gives a meaning to some. These write such
 * bytes as %XX, so that a name is one word of a subject, and never a wildcard.
 */
#pragma once

#include <stdbool.h>

#include <bufpool.h>

#include "bridge/options.h"

/* What stands for itself in a name. */
#define BRIDGE_PLAIN_BYTES "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_"

/* The prefix, the name, and the other words, such as an id. */
#define BRIDGE_SUBJECT_BYTES (BRIDGE_PREFIX_MAX + 3 * BP_NAME_MAX + 96)
#define BRIDGE_STREAM_BYTES 200U /* the server makes a folder of this name */
#define BRIDGE_HEADER_TEXT_BYTES (3 * BP_HEADER_MAX + 1)

/* PREFIX.KIND.NAME. */
void bridge_subject(char subject[static BRIDGE_SUBJECT_BYTES], const char *prefix, const char *kind,
		    const char *name);

/* The name of the JetStream stream that stores a channel's subject. */
void bridge_stream(char stream[static BRIDGE_STREAM_BYTES], const char *subject);

/*
 * If the text contains the subject of a job's piece, returns a hash of the channel's name in it,
 * which is not 0. Otherwise returns 0.
 */
uint64_t bridge_pieces_key(const char *text);

/* Printable ASCII stays as it is, but for "%" and a space at either end. */
void bridge_header_encode(char text[static BRIDGE_HEADER_TEXT_BYTES], const struct bp_msg *msg);

/* Sets the message's header; false if the text is too long, and only its start was taken. */
bool bridge_header_decode(struct bp_msg *msg, const char *text);
