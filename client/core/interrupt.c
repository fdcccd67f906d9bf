#include "client/core/interrupt.h"

#include <bufpool/endpoint.h>

#include "client/core/pool.h"
#include "shm/sync/futex.h"

#define UNLISTED_SLICE_NS (50 * BP_NS_PER_MS)

bool bp_is_interrupted(const bp_pool *pool)
{
	return atomic_load(&pool->interrupts.raised);
}

/*
 * Lists the futex `word` for bp_interrupt() to wake, and returns its entry; NULL if the list is
 * full. The search for a free entry starts at a hash of the stack address, which differs between
 * threads, so they seldom collide.
 */
static _Atomic(_Atomic uint32_t *) *list(struct bp_interrupts *interrupts, _Atomic uint32_t *word)
{
	const uintptr_t stack = (uintptr_t)__builtin_frame_address(0);
	const uint64_t first = (stack >> 12) * UINT64_C(0x9e3779b97f4a7c15) >> 40;

	for (unsigned i = 0; i < BP_LISTED_SLEEPERS; i++) {
		_Atomic(_Atomic uint32_t *) *place =
			&interrupts->listed[(first + i) % BP_LISTED_SLEEPERS];

		if (!bp_load_relaxed(place) &&
		    atomic_compare_exchange_strong(place, &(_Atomic uint32_t *){ NULL }, word))
			return place;
	}
	return NULL;
}

int bp_interruptible_wait(bp_pool *pool, _Atomic uint32_t *word, uint32_t expected,
			  uint64_t timeout_ns)
{
	_Atomic(_Atomic uint32_t *) *place = list(&pool->interrupts, word);
	int r = 0;

	if (!bp_is_interrupted(pool))
		r = bp_futex_wait(word, expected,
				  place ? timeout_ns : BP_MIN(timeout_ns, UNLISTED_SLICE_NS));
	if (place)
		atomic_store(place, NULL);
	return r;
}

void bp_futex_disturb(_Atomic uint32_t *word)
{
	const int error = errno;

	atomic_fetch_add(word, 4);
	bp_futex_wake(word, INT_MAX);
	errno = error;
}

void bp_interrupt(bp_pool *pool)
{
	if (!pool || pool->inherited)
		return;
	atomic_store(&pool->interrupts.raised, true);
	for (unsigned i = 0; i < BP_LISTED_SLEEPERS; i++) {
		_Atomic uint32_t *word = atomic_load(&pool->interrupts.listed[i]);

		if (word)
			bp_futex_disturb(word);
	}
}

void bp_resume(bp_pool *pool)
{
	if (pool)
		atomic_store(&pool->interrupts.raised, false);
}
