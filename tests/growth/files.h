/* For the tests of exports and recordings: running commands on files, and making files by hand. */
#pragma once

#include "tests/harness/fixture.h"

#define FIRST_RECORD_AT 23 /* of an export: after the signature and the format */

/* What the latest command has printed. */
extern char tool_output[4096];

/* The test's own file. */
const char *file_of(const struct fixture *f);

/* A file of tests/data. It is never made again: every later release must read these very bytes. */
const char *stored_file(const char *name);

void run_on_file(const struct fixture *f, const char *command, const char *path);

/* Importing the test's file, with an option or NULL, fails for this cause and changes nothing. */
void assert_refused(const struct fixture *f, const char *option, const char *cause);

/* Audits the pool and stops it, so that another can be started. */
void end_pool(struct fixture *f);

struct bytes {
	uint8_t data[8192];
	size_t n;
	uint32_t checksum;
};

struct bytes read_bytes(const char *path);
/* To the test's file. */
void write_bytes(const struct fixture *f, const uint8_t *data, size_t n);

void append(struct bytes *bytes, const void *data, size_t n, bool then_checksum);

/* Frames a record as docs/export.md says. `record` is in the wire form of Protocol Buffers. */
#define APPEND_RECORD(bytes, record) append_record(bytes, record, sizeof(record) - 1)
void append_record(struct bytes *bytes, const char *record, size_t n);

/* An export's start, and a buffer with "abc" that has a field of a later release. */
struct bytes begin_by_hand(void);
/* Names that buffer "n", ends the export, and writes the test's file. */
void end_by_hand(const struct fixture *f, struct bytes *bytes);

/*
 * A message with this key as its header, and with three parts: a whole buffer, an empty range, and
 * a range that lies beyond its buffer's size. The caller has a reference to each buffer.
 */
struct bp_msg make_with_parts(bp_pool *pool, uint8_t key, size_t payload_bytes);
/* Asserts that a message has those bytes. */
void assert_with_parts(bp_pool *pool, const struct bp_msg *msg, uint8_t key, size_t payload_bytes);
