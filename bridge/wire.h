/*
 * The headers of the bridge's NATS messages. bufpool-bridge(8) describes the format, which is
 * frozen: later releases may only add headers.
 */
#pragma once

#include <nats/nats.h>

#include "bridge/names.h"

#define BRIDGE_HEADER_KEY "Bufpool-Header"
#define BRIDGE_POOL_KEY "Bufpool-Pool"
#define BRIDGE_ID_KEY "Bufpool-Id"
#define BRIDGE_PIECE_KEY "Bufpool-Piece"
#define BRIDGE_CALLER_KEY "Bufpool-Caller"
#define BRIDGE_ERROR_KEY "Bufpool-Error"
#define BRIDGE_DEDUPLICATION_KEY "Nats-Msg-Id"

/* What a caller's bridge answers to a piece of a reply, or to an empty message. */
#define BRIDGE_ANSWER_MORE "more" /* the caller still waits */
#define BRIDGE_ANSWER_DONE "done" /* the caller has its reply, or has given up */
#define BRIDGE_ANSWER_AGAIN "again" /* send the reply again from its start */

/* Names a message by its sender, or a request by its pool. */
struct bridge_id {
	uint64_t source;
	uint64_t number;
};

#define BRIDGE_ID_BYTES sizeof("0123456789abcdef-0123456789abcdef")

/* The id in text, which lasts to the end of the block. */
#define BRIDGE_ID_TEXT(id) bridge_id_format((char[BRIDGE_ID_BYTES]){ 0 }, id)
const char *bridge_id_format(char out[static BRIDGE_ID_BYTES], struct bridge_id id);
/* False if `text` is NULL, or no id. */
bool bridge_id_parse(struct bridge_id *id, const char *text);
/* An id with a random source, and the number 0. */
struct bridge_id bridge_id_new(void);

/* The header's value, or NULL. */
const char *bridge_wire_get(natsMsg *msg, const char *key);

/* The number, in this base, after the last dot of the message's subject, which must have a dot. */
uint64_t bridge_wire_subject_number(const natsMsg *msg, int base);

/* Whether the message's payload is this text. */
bool bridge_wire_says(const natsMsg *msg, const char *text);

/* Reads `n` decimal numbers with single spaces between them. False if `text` is anything else. */
bool bridge_wire_numbers(const char *text, uint64_t *numbers, size_t n);

/* The values of the headers that say where a message is from; NULL leaves one out. */
struct bridge_labels {
	const char *pool, *id, *caller, *deduplication;
};

/* Adds the labels, and the header and error of `msg`. */
natsStatus bridge_wire_label(natsMsg *out, const struct bp_msg *msg,
			     const struct bridge_labels *labels);

/* What bridge_wire_label() adds to the size that a server compares with its max_payload. */
size_t bridge_wire_label_bytes(const struct bp_msg *msg, const struct bridge_labels *labels);
