/*
 * One line for each event, on standard error, with a priority when that is the journal. Only the
 * loop's thread logs. Pass users' text through BP_TEXT().
 */
#pragma once

#include <syslog.h>

#include "util/text.h"
#include "util/util.h"

/* Reads $JOURNAL_STREAM and $BUFPOOL_LOG_LEVEL. */
void bp_log_init(void);

void bp_log(int priority, const char *format, ...) bp_printf(2, 3);

/* Logs "MESSAGE: what `error` means" as an error, and returns `error`, a negative errno. */
#define bp_log_errno(error, ...) bp_log_fail(error, true, __VA_ARGS__)
/* The same for a message that names the cause itself. */
#define bp_log_refusal(error, ...) bp_log_fail(error, false, __VA_ARGS__)

#define bp_log_fail(error, explained, ...) \
	({ \
		const int error_ = (error); \
		bp_log_error((explained) ? error_ : 0, __VA_ARGS__); \
		error_; \
	})
void bp_log_error(int error, const char *format, ...) bp_printf(2, 3);

struct bp_log_limit {
	uint64_t since_ns;
	unsigned n_lines;
};

void bp_log_within(struct bp_log_limit *limit, int priority, const char *format, ...)
	bp_printf(3, 4);

/* For whatever a client can cause at will: each use has its own allowance of lines. */
#define bp_log_limited(...) \
	do { \
		static struct bp_log_limit limit_; \
		bp_log_within(&limit_, __VA_ARGS__); \
	} while (0)

/* From now on, SIGBUS logs this line and ends the process with status 1. */
void bp_log_on_sigbus(const char *message);
