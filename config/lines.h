/*
 * Reads text as editors save it and people type it, for the configuration and for traces alike: a
 * UTF-8 byte-order mark, any line ending, indentation, no-break spaces and comments make no
 * difference. UTF-16, binary data and endless lines are refused at once.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

#include "util/util.h"

#define BP_LINE_BYTES_MAX 20000 /* holds the longest path with every byte escaped */

/* One line without a newline, which names the cause. It is escaped already. */
struct bp_config_error {
	char text[1024];
	bool usage; /* the command line is at fault (status 2), not the file (status 1) */
};

struct bp_lines {
	FILE *file;
	const char *name; /* for messages */
	struct bp_config_error *error;
	uint64_t number; /* of the line in `text`, from 1 */
	char text[BP_LINE_BYTES_MAX + 1];
};

/*
 * Puts the next line that says anything into `text`, trimmed. A comment starts at "#" or ";"
 * outside quotes, unless that is in the middle of a word. Returns 1, 0 at the end, or an error.
 */
int bp_lines_next(struct bp_lines *lines);

/* Sets the error to "NAME:LINE: MESSAGE" and returns -EINVAL. */
int bp_lines_fail(const struct bp_lines *lines, const char *format, ...) bp_printf(2, 3);

/* Sets the error to the message, escaped, and returns -EINVAL. */
int bp_config_fail(struct bp_config_error *error, bool usage, const char *format, ...)
	bp_printf(3, 4);

/* Cuts off a comment that touches a value in which "#" and ";" cannot occur. */
void bp_lines_cut_comment(char *text);

/*
 * Trims `text` in place and takes off one pair of quotes. Between double quotes, \xNN is that
 * byte. Returns where the result starts.
 */
char *bp_lines_unquote(char *text);
