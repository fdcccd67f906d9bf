/*
 * The assertions of all tests. Unlike CMocka's, they also work in a child or a second thread, where
 * they print the cause and exit with 1.
 */
#pragma once

#include <stddef.h>

_Noreturn void test_fail(const char *format, ...) __attribute__((format(printf, 1, 2)));

#define test_true(condition) \
	((condition) ? (void)0 : test_fail("%s:%d: not true: %s", __FILE__, __LINE__, #condition))

/* Integers. test_ok() wants 0, and test_between() includes both bounds, which are unsigned. */
#define test_ok(call) test_equal_at((call), 0, #call, __FILE__, __LINE__)
#define test_equal(actual, wanted) \
	test_equal_at((long long)(actual), (long long)(wanted), #actual, __FILE__, __LINE__)
#define test_between(actual, least, most) \
	test_between_at((unsigned long long)(actual), (unsigned long long)(least), \
			(unsigned long long)(most), #actual, __FILE__, __LINE__)

/* Pointers, strings and memory. */
#define test_same(actual, wanted) test_true((const void *)(actual) == (const void *)(wanted))
#define test_equal_text(actual, wanted) \
	test_equal_text_at(actual, wanted, #actual, __FILE__, __LINE__)
#define test_equal_bytes(actual, wanted, size) \
	test_equal_bytes_at(actual, wanted, size, #actual, __FILE__, __LINE__)

/* Asserts that `condition` comes true within a generous time; this is no measurement. */
#define test_eventually(condition) \
	do { \
		for (unsigned tries_ = 0; !(condition); tries_++) \
			test_pause(tries_, #condition); \
	} while (0)
void test_pause(unsigned tries, const char *condition);

/* Ends the case as skipped, and prints why. Only for the program's main thread. */
void test_skip(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* It is inline so that the static analyzer knows what holds after it. */
static inline void test_equal_at(long long actual, long long wanted, const char *text,
				 const char *file, int line)
{
	if (actual != wanted)
		test_fail("%s:%d: %s is %lld, not %lld", file, line, text, actual, wanted);
}

void test_between_at(unsigned long long actual, unsigned long long least, unsigned long long most,
		     const char *text, const char *file, int line);
void test_equal_text_at(const char *actual, const char *wanted, const char *text, const char *file,
			int line);
void test_equal_bytes_at(const void *actual, const void *wanted, size_t size, const char *text,
			 const char *file, int line);
