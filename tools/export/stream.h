/*
 * The framing of an export file, which docs/export.md defines: a signature, and then records and
 * their data, each followed by a checksum of the whole file so far. It is read and written from
 * front to back, so it can go through a pipe.
 *
 * A call that fails says why, and returns EXIT_FAILURE.
 */
#pragma once

#include <stdio.h>

#include "tools/cli/progress.h"
#include "tools/export/export.pb-c.h"
#include "tools/transfer/file.h"

struct bp_stream {
	FILE *file;
	int fd; /* the file's */
	const char *name; /* for messages */
	uint32_t checksum;
	uint64_t offset;
	uint64_t data_bytes; /* so far */
	struct bp_progress progress;
};

/* Both start with the signature. `stream` starts as zeros, and must be closed in any case. */
int bp_stream_begin_writing(struct bp_stream *stream, const struct bp_file *target);
int bp_stream_begin_reading(struct bp_stream *stream, const struct bp_file *source);
void bp_stream_close(struct bp_stream *stream);

/* Shows a progress bar from now on, if the work takes long and someone is watching. */
void bp_stream_expect(struct bp_stream *stream, uint64_t data_bytes);

/* `data` has the record's `data_bytes`. */
int bp_stream_write(struct bp_stream *stream, const Bp__Export__Record *record, const void *data);
/* Flushes, and syncs a regular file. */
int bp_stream_end_writing(struct bp_stream *stream);

/*
 * The record is for bp__export__record__free_unpacked(). Read its data next, or skip it with NULL.
 */
int bp_stream_read(struct bp_stream *stream, Bp__Export__Record **record);
int bp_stream_read_data(struct bp_stream *stream, void *data, uint64_t bytes);
/* Fails if anything is left. */
int bp_stream_end_reading(struct bp_stream *stream);

/* bp_cli_fail(), on a line of its own after the progress bar. */
#define bp_stream_fail(stream, ...) (bp_stream_end_bar(stream), bp_cli_fail(__VA_ARGS__))
void bp_stream_end_bar(struct bp_stream *stream);

/* Says that the file is damaged, and how. */
int bp_stream_damaged(struct bp_stream *stream, const char *fault);
