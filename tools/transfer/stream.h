/*
 * The framing of exports and recordings, which docs/export.md defines: a signature, and then
 * records and their data, each followed by a checksum of the whole file so far. It is read and
 * written from front to back, so it can go through a pipe.
 *
 * A call that fails says why, and returns EXIT_FAILURE.
 */
#pragma once

#include <protobuf-c/protobuf-c.h>
#include <stdio.h>

#include "tools/cli/progress.h"
#include "tools/transfer/file.h"

/* A kind of file. */
struct bp_stream_format {
	const char *noun; /* in the signature and in messages, such as "export" */
	const char *description; /* such as "an export of a pool" */
	uint32_t version;
	const ProtobufCMessageDescriptor *record;
};

struct bp_stream {
	const struct bp_stream_format *format;
	FILE *file;
	int fd; /* the file's */
	const char *name; /* for messages */
	uint32_t checksum;
	uint64_t offset;
	uint64_t data_bytes; /* so far */
	bool has_data; /* the latest record has some, and so a second checksum */
	struct bp_progress progress;
};

/*
 * Both start with the signature. `stream` starts as zeros but for its format, and must be closed in
 * any case.
 */
int bp_stream_begin_writing(struct bp_stream *stream, const struct bp_file *target);
int bp_stream_begin_reading(struct bp_stream *stream, const struct bp_file *source);
void bp_stream_close(struct bp_stream *stream);

/* Shows a progress bar from now on, if the work takes long and someone is watching. */
void bp_stream_expect(struct bp_stream *stream, uint64_t data_bytes);

/* A record's data follows it, in any number of pieces, and then one call ends the data. */
int bp_stream_write(struct bp_stream *stream, const ProtobufCMessage *record);
int bp_stream_write_piece(struct bp_stream *stream, const void *data, uint64_t bytes);
int bp_stream_end_data(struct bp_stream *stream);
/* Hands all that has been written to the kernel, where a kill no longer loses it. */
int bp_stream_flush(struct bp_stream *stream);
/* Flushes, and syncs a regular file. */
int bp_stream_end_writing(struct bp_stream *stream);

/*
 * The record is for protobuf_c_message_free_unpacked(). Read its data next, in any number of
 * pieces; NULL skips one. The data can be trusted only when it has been checked.
 */
int bp_stream_read(struct bp_stream *stream, ProtobufCMessage **record);
int bp_stream_read_piece(struct bp_stream *stream, void *data, uint64_t bytes);
int bp_stream_check_data(struct bp_stream *stream);
/* The last two calls in one, for data that is one piece. */
int bp_stream_read_data(struct bp_stream *stream, void *data, uint64_t bytes);
/* Fails if anything is left. */
int bp_stream_end_reading(struct bp_stream *stream);

/* Makes a string of a record's name. False unless it has 1 to `max_bytes` bytes, none of them 0. */
bool bp_stream_copy_name(char *text, size_t max_bytes, ProtobufCBinaryData name);

/* bp_cli_fail(), on a line of its own after the progress bar. */
#define bp_stream_fail(stream, ...) (bp_stream_end_bar(stream), bp_cli_fail(__VA_ARGS__))
void bp_stream_end_bar(struct bp_stream *stream);

/* Says that the file is damaged, and how. */
int bp_stream_damaged(struct bp_stream *stream, const char *fault);
