/* Futexes that work between processes. A wait may end early for any reason. */
#pragma once

#include <limits.h>
#include <linux/futex.h>
#include <stdatomic.h>
#include <sys/syscall.h>

#include "util/util.h"

#define BP_FOR_EVER UINT64_MAX

static inline void bp_futex_wait(_Atomic uint32_t *word, uint32_t expected, uint64_t timeout_ns)
{
	const struct timespec timeout = { (time_t)(timeout_ns / BP_NS_PER_S),
					  (long)(timeout_ns % BP_NS_PER_S) };

	syscall(SYS_futex, word, FUTEX_WAIT, expected, timeout_ns == BP_FOR_EVER ? NULL : &timeout,
		NULL, 0);
}

static inline void bp_futex_wake(_Atomic uint32_t *word, int n_waiters)
{
	syscall(SYS_futex, word, FUTEX_WAKE, n_waiters, NULL, NULL, 0);
}
