#include "client/core/interrupt.h"

#include <bufpool/endpoint.h>

#include "client/core/pool.h"

#define UNLISTED_SLICE_NS (50 * BP_NS_PER_MS)

/* What a struct bp_cancel_token holds. */
struct __attribute__((may_alias)) token {
	_Atomic bool raised;
	_Atomic(_Atomic uint32_t *) word; /* the futex on which its thread sleeps, or NULL */
};

static_assert(sizeof(struct token) <= sizeof(struct bp_cancel_token), "the token holds it");

static _Thread_local __attribute__((tls_model("initial-exec"))) struct token *watched;

bool bp_is_interrupted(const bp_pool *pool)
{
	return atomic_load(&pool->interrupts.raised) || (watched && atomic_load(&watched->raised));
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

/* Sleeps on `word` and, if there are any, on the `n` futexes of `others`. */
static int sleep_listed(bp_pool *pool, _Atomic uint32_t *word, uint32_t expected,
			struct bp_futex_waiter *others, size_t n, uint64_t timeout_ns)
{
	_Atomic(_Atomic uint32_t *) *place = list(&pool->interrupts, word);
	struct token *token = watched;
	int r = 0;

	if (token)
		atomic_store(&token->word, word);
	if (!place)
		timeout_ns = BP_MIN(timeout_ns, UNLISTED_SLICE_NS);
	if (n > 0)
		others[n] = bp_futex_waiter(word, expected);
	if (!bp_is_interrupted(pool))
		r = n > 0 ? bp_futex_wait_any(others, n + 1, timeout_ns)
			  : bp_futex_wait(word, expected, timeout_ns);
	if (token)
		atomic_store(&token->word, NULL);
	if (place)
		atomic_store(place, NULL);
	return r;
}

int bp_interruptible_wait(bp_pool *pool, _Atomic uint32_t *word, uint32_t expected,
			  uint64_t timeout_ns)
{
	return sleep_listed(pool, word, expected, NULL, 0, timeout_ns);
}

int bp_interruptible_wait_any(bp_pool *pool, struct bp_futex_waiter *waiters, size_t n,
			      uint64_t timeout_ns)
{
	_Atomic uint32_t *word = &pool->interrupts.word;

	return sleep_listed(pool, word, atomic_load(word), waiters, n, timeout_ns);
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

void bp_cancel_watch(struct bp_cancel_token *token)
{
	watched = (struct token *)token;
}

void bp_cancel(struct bp_cancel_token *given)
{
	struct token *token = (struct token *)given;

	if (!token)
		return;
	atomic_store(&token->raised, true);

	_Atomic uint32_t *word = atomic_load(&token->word);
	if (word)
		bp_futex_disturb(word);
}
