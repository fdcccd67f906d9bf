/*
 * Order for ThreadSanitizer, which does not see the atomic operations of a library that was built
 * without it. A release of any address happens before every later acquire of the same address.
 */
#pragma once

#include <string.h>

#include "util/util.h"

/* Weak, and so NULL unless the program was linked with ThreadSanitizer's run-time library. */
#pragma GCC visibility push(default)
/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */
__attribute__((weak)) void __tsan_acquire(void *key);
__attribute__((weak)) void __tsan_release(void *key);
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */
__attribute__((weak)) void AnnotateIgnoreWritesBegin(const char *file, int line);
__attribute__((weak)) void AnnotateIgnoreWritesEnd(const char *file, int line);
#pragma GCC visibility pop

static inline bool bp_under_tsan(void)
{
	return bp_unlikely(__tsan_acquire);
}

/* Just before an atomic operation with release order. */
static inline void bp_tsan_release(const volatile void *key)
{
	if (bp_under_tsan())
		__tsan_release((void *)key);
}

/* Just after one with acquire order. */
static inline void bp_tsan_acquire(const volatile void *key)
{
	if (bp_under_tsan())
		__tsan_acquire((void *)key);
}

/* memset() for the region's tables. ThreadSanitizer sees that call, but not the lock around it. */
static inline void bp_table_fill(void *start, int byte, size_t bytes)
{
	if (bp_under_tsan())
		AnnotateIgnoreWritesBegin(__FILE__, __LINE__);
	memset(start, byte, bytes);
	if (bp_under_tsan())
		AnnotateIgnoreWritesEnd(__FILE__, __LINE__);
}
