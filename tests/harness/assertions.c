/* test_fail() is in process.c, since it may have to end the program's children. */
#include <stdio.h>
#include <string.h>

#include "tests/harness/internal.h"

enum {
	QUICK_TRIES = 50, /* of 200 us each: most conditions come true at once */
	SLOW_TRIES = 15000, /* of 2 ms each */
};

void test_between_at(unsigned long long actual, unsigned long long least, unsigned long long most,
		     const char *text, const char *file, int line)
{
	if (actual < least || actual > most)
		test_fail("%s:%d: %s is %llu, not %llu to %llu", file, line, text, actual, least,
			  most);
}

void test_equal_text_at(const char *actual, const char *wanted, const char *text, const char *file,
			int line)
{
	if (strcmp(actual, wanted) != 0)
		test_fail("%s:%d: %s is \"%s\", not \"%s\"", file, line, text, actual, wanted);
}

void test_equal_bytes_at(const void *actual, const void *wanted, size_t size, const char *text,
			 const char *file, int line)
{
	const uint8_t *a = actual, *b = wanted;

	for (size_t i = 0; i < size; i++)
		if (a[i] != b[i])
			test_fail("%s:%d: byte %zu of %s is %#x, not %#x", file, line, i, text,
				  a[i], b[i]);
}

void test_pause(unsigned tries, const char *condition)
{
	if (tries >= QUICK_TRIES + SLOW_TRIES)
		test_fail("never came true: %s", condition);
	usleep(tries < QUICK_TRIES ? 200 : 2000);
}

void test_skip(const char *format, ...)
{
	char reason[256];
	va_list args;

	va_start(args, format);
	(void)vsnprintf(reason, sizeof(reason), format, args);
	va_end(args);
	print_message("skipped: %s\n", reason);
	skip();
}
