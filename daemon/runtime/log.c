#include "daemon/runtime/log.h"

#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>
#include <sys/stat.h>

#define LINE_BYTES 4096
#define LIMIT_LINES 10U
#define LIMIT_NS (10 * BP_NS_PER_S)

static int most_verbose = LOG_INFO;
static bool to_journal;
static char sigbus_line[LINE_BYTES];

/* The variable is inherited, so it counts only if it names our standard error. */
static bool stderr_is_journal(void)
{
	const char *stream = getenv("JOURNAL_STREAM");
	struct stat status;
	char ours[48];

	if (!stream || fstat(STDERR_FILENO, &status) < 0)
		return false;
	(void)snprintf(ours, sizeof(ours), "%ju:%ju", (uintmax_t)status.st_dev,
		       (uintmax_t)status.st_ino);
	return strcmp(stream, ours) == 0;
}

void bp_log_init(void)
{
	static const char *const levels[] = {
		[LOG_ERR] = "error", [LOG_WARNING] = "warning", [LOG_NOTICE] = "notice",
		[LOG_INFO] = "info", [LOG_DEBUG] = "debug",
	};
	const char *level = getenv("BUFPOOL_LOG_LEVEL");

	to_journal = stderr_is_journal();
	if (!level || !*level)
		return;
	for (int priority = LOG_ERR; priority <= LOG_DEBUG; priority++) {
		if (strcasecmp(level, levels[priority]) == 0) {
			most_verbose = priority;
			return;
		}
	}
	bp_log(LOG_WARNING, "$BUFPOOL_LOG_LEVEL is not error, warning, notice, info or debug");
}

static void compose(char line[static LINE_BYTES], int priority, const char *message)
{
	if (to_journal)
		(void)snprintf(line, LINE_BYTES, "<%d>%.4000s\n", priority, message);
	else
		(void)snprintf(line, LINE_BYTES, "bufpoold: %s%.4000s\n",
			       priority == LOG_WARNING ? "warning: " : "", message);
}

static bp_printf(3, 0) void emit(int priority, const char *ending, const char *format, va_list args)
{
	char message[LINE_BYTES], line[LINE_BYTES];

	if (priority > most_verbose)
		return;
	(void)vsnprintf(message, sizeof(message), format, args);

	const size_t length = strlen(message);
	(void)snprintf(message + length, sizeof(message) - length, "%s", ending);
	compose(line, priority, message);
	(void)fputs(line, stderr);
}

void bp_log(int priority, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	emit(priority, "", format, args);
	va_end(args);
}

void bp_log_error(int error, const char *format, ...)
{
	char ending[128] = "";
	va_list args;

	if (error)
		(void)snprintf(ending, sizeof(ending), ": %s", strerror(-error));
	va_start(args, format);
	emit(LOG_ERR, ending, format, args);
	va_end(args);
}

void bp_log_within(struct bp_log_limit *limit, int priority, const char *format, ...)
{
	const uint64_t now_ns = bp_now_ns();
	va_list args;

	if (limit->n_lines == 0 || now_ns - limit->since_ns >= LIMIT_NS)
		*limit = (struct bp_log_limit){ .since_ns = now_ns };
	if (limit->n_lines == LIMIT_LINES)
		return;
	if (most_verbose < LOG_DEBUG)
		limit->n_lines++;

	va_start(args, format);
	emit(priority, limit->n_lines == LIMIT_LINES ? " (muting such lines for a while)" : "",
	     format, args);
	va_end(args);
}

static void on_sigbus(int signal_number)
{
	(void)signal_number;
	(void)!write(STDERR_FILENO, sigbus_line, strlen(sigbus_line));
	_exit(EXIT_FAILURE);
}

void bp_log_on_sigbus(const char *message)
{
	compose(sigbus_line, LOG_ERR, message);
	sigaction(SIGBUS, &(struct sigaction){ .sa_handler = on_sigbus }, NULL);
}
