#include "tests/harness/files.h"

#include <dirent.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>

const char *path_in(char out[static PATH_MAX], const struct test_daemon *daemon, const char *name)
{
	(void)snprintf(out, PATH_MAX, "%s/%s", daemon->dir, name);
	return out;
}

void write_file(const char *path, const char *text)
{
	const int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);

	test_equal(write(fd, text, strlen(text)), strlen(text));
	close(fd);
}

const char *read_file(const char *format, ...)
{
	static char text[256 * 1024];
	char path[PATH_MAX];
	va_list args;

	va_start(args, format);
	(void)vsnprintf(path, sizeof(path), format, args);
	va_end(args);

	bp_cleanup(bp_closep) int fd = open(path, O_RDONLY | O_CLOEXEC);
	const ssize_t n = fd < 0 ? 0 : read(fd, text, sizeof(text) - 1);
	text[BP_MAX(n, 0)] = '\0';
	return text;
}

unsigned log_count(const struct test_daemon *daemon, const char *text)
{
	unsigned n = 0;

	for (const char *at = read_file("%s", daemon->log); (at = strstr(at, text)); at++)
		n++;
	return n;
}

uint64_t proc_value(pid_t pid, const char *file, const char *key)
{
	const char *at = strstr(read_file("/proc/%d/%s", pid, file), key);

	test_true(at);
	return strtoull(at + strlen(key), NULL, 10);
}

unsigned proc_count(pid_t pid, const char *folder)
{
	char path[64];
	unsigned n = 0;

	(void)snprintf(path, sizeof(path), "/proc/%d/%s", pid, folder);
	DIR *entries = opendir(path);
	test_true(entries);
	for (const struct dirent *entry; (entry = readdir(entries));)
		n += entry->d_name[0] != '.';
	closedir(entries);
	return n;
}
