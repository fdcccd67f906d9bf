/* What the files of the harness share. */
#pragma once

#include "tests/harness/harness.h"
#include "util/util.h"

/* The folder is removed when the program ends, unless test_folder_remove() came first. */
void test_folder_make(char *path, size_t path_size);
void test_folder_remove(const char *path);
void test_folder_remove_all(void);

/* Runs a program with both of its outputs on `output_fd`, and with $BUFPOOL_SOCKET set. */
pid_t test_spawn(char *const *argv, const char *socket_path, int output_fd);
/* Whether this is a child that has not been reaped. */
bool test_owns(pid_t pid);
/* Kills what test_fork() started, but for the daemon; false if a sanitizer has reported in any. */
bool test_end_children(pid_t daemon);

/* Whether the file holds a sanitizer's report from `offset` on. */
bool test_output_has_report(int fd, off_t offset);
/* Copies the file from `offset` on to standard error, and returns where it ended. */
off_t test_output_show(int fd, off_t offset);
