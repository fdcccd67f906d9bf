/*
 * A memory barrier that one thread makes on behalf of all others, in every process: membarrier(2).
 *
 * Two threads that each store to one place and then load from the other's place both need a barrier
 * in between, or each may miss the other's store. When one of the two runs all the time and the
 * other seldom, the seldom one can pay for both. The frequent one then only keeps the compiler from
 * changing the order, which costs nothing.
 */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>

/*
 * Lets this process's threads, and those of its forks, be the frequent side. False if the kernel or
 * a filter refuses. Only the first call asks, which takes milliseconds if there are other threads.
 */
bool bp_barrier_register(void);

/* The seldom side: returns once every running thread of every registered process has passed one. */
void bp_barrier_for_all(void);

/* The frequent side. */
static inline void bp_barrier_for_compiler(void)
{
	atomic_signal_fence(memory_order_seq_cst);
}
