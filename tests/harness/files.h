/* Files in a test's folder and in /proc, and the daemon's log. */
#pragma once

#include "tests/harness/harness.h"
#include "util/util.h"

/* A path in the test's folder; it lasts until the end of the enclosing block. */
#define PATH_IN(daemon, name) path_in((char[PATH_MAX]){ 0 }, daemon, name)
const char *path_in(char out[static PATH_MAX], const struct test_daemon *daemon, const char *name);

void write_file(const char *path, const char *text);

/* The start of a file, or "" without one. The text lasts until the next call. */
const char *read_file(const char *format, ...) bp_printf(1, 2);

unsigned log_count(const struct test_daemon *daemon, const char *text);

/* The number after `key` in a file such as /proc/PID/status. */
uint64_t proc_value(pid_t pid, const char *file, const char *key);

/* The number of entries in /proc/PID/FOLDER. */
unsigned proc_count(pid_t pid, const char *folder);
