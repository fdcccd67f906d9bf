/*
 * Order for ThreadSanitizer, which does not see the atomic operations of a library that was built
 * without it. A release of any address happens before every later acquire of the same address.
 */
#pragma once

#include "util/util.h"

/* Weak, and so NULL unless the program was linked with ThreadSanitizer's run-time library. */
#pragma GCC visibility push(default)
/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */
__attribute__((weak)) void __tsan_acquire(void *key);
__attribute__((weak)) void __tsan_release(void *key);
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */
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
