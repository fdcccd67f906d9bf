/*
 * Helpers for the region's atomic fields, bitmaps and strings.
 *
 * State words, ring slots and hints use sequentially consistent operations. Their protocols store
 * to one address and then load from another, and no weaker ordering keeps those two in order. Use
 * bp_load_relaxed() and bp_store_relaxed() for fields whose accesses are already ordered by a lock
 * or by such an operation.
 */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "util/hash.h"

#define bp_load_relaxed(object) atomic_load_explicit(object, memory_order_relaxed)
#define bp_store_relaxed(object, value) atomic_store_explicit(object, value, memory_order_relaxed)
#define bp_store_release(object, value) atomic_store_explicit(object, value, memory_order_release)
#define bp_add_relaxed(object, n) atomic_fetch_add_explicit(object, n, memory_order_relaxed)

/*
 * Loads a non-atomic field of the region exactly once. Another process may overwrite the field, so
 * the compiler must not load it again between a check and a use.
 */
#define bp_read_once(field) (*(const volatile __typeof__(field) *)&(field))

/* Loads a count that another process may have overwritten, and cuts it to `limit`. */
static inline uint32_t bp_load_bounded(const _Atomic uint32_t *count, uint32_t limit)
{
	const uint32_t n = atomic_load(count);

	return n < limit ? n : limit;
}

static inline bool bp_cas(_Atomic uint64_t *word, uint64_t expected, uint64_t desired)
{
	return atomic_compare_exchange_strong(word, &expected, desired);
}

static inline bool bp_cas32(_Atomic uint32_t *word, uint32_t expected, uint32_t desired)
{
	return atomic_compare_exchange_strong(word, &expected, desired);
}

/*
 * Whether bp_cas_pair() may be used. It is written in x86-64 assembly, whose memory ordering
 * ThreadSanitizer cannot see, so builds with that sanitizer do without it.
 */
#if defined(__x86_64__) && !defined(__SANITIZE_THREAD__)
#define BP_HAVE_CAS_PAIR true
#else
#define BP_HAVE_CAS_PAIR false
#endif

/*
 * One compare-and-swap on two adjacent words, which must be aligned to 16 bytes. Always fails
 * without BP_HAVE_CAS_PAIR.
 */
static inline bool bp_cas_pair(_Atomic uint64_t *words, uint64_t expected_0, uint64_t expected_1,
			       uint64_t desired_0, uint64_t desired_1)
{
	bool swapped = false;

#if defined(__x86_64__)
	__asm__ volatile("lock cmpxchg16b (%3)"
			 : "=@ccz"(swapped), "+a"(expected_0), "+d"(expected_1)
			 : "r"(words), "b"(desired_0), "c"(desired_1)
			 : "memory");
#else
	(void)words, (void)expected_0, (void)expected_1, (void)desired_0, (void)desired_1;
#endif
	return swapped;
}

static inline void bp_cpu_relax(void)
{
#if defined(__x86_64__)
	__builtin_ia32_pause();
#elif defined(__aarch64__)
	__asm__ volatile("isb" ::: "memory");
#endif
}

/*
 * Prefetches a cache line in exclusive state, ahead of a compare-and-swap. A read prefetch would
 * need a second trip to the CPU that has the line.
 */
static inline void bp_prefetch_for_write(const volatile void *address)
{
#if defined(__x86_64__)
	__asm__ volatile("prefetchw (%0)" : : "r"(address));
#else
	__builtin_prefetch((const void *)address, 1);
#endif
}

static inline uint32_t bp_bits_words(uint32_t n_bits)
{
	return (n_bits + 63) / 64;
}

static inline bool bp_bits_test(const _Atomic uint64_t *bits, uint32_t i)
{
	return atomic_load(&bits[i / 64]) >> (i % 64) & 1;
}

static inline void bp_bits_set(_Atomic uint64_t *bits, uint32_t i)
{
	if (!bp_bits_test(bits, i))
		atomic_fetch_or(&bits[i / 64], UINT64_C(1) << (i % 64));
}

static inline void bp_bits_clear(_Atomic uint64_t *bits, uint32_t i)
{
	if (bp_bits_test(bits, i))
		atomic_fetch_and(&bits[i / 64], ~(UINT64_C(1) << (i % 64)));
}

/* The index of the first set bit at or after `i`; `n_bits` or more if there is none. */
static inline uint32_t bp_bits_next(const _Atomic uint64_t *bits, uint32_t n_bits, uint32_t i)
{
	while (i < n_bits) {
		const uint64_t rest = atomic_load(&bits[i / 64]) >> (i % 64);

		if (rest)
			return i + (uint32_t)__builtin_ctzll(rest);
		i = (i | 63) + 1;
	}
	return i;
}

#define bp_bits_foreach(i, bits, n_bits) \
	for (uint32_t(i) = bp_bits_next(bits, n_bits, 0); (i) < (n_bits); \
	     (i) = bp_bits_next(bits, n_bits, (i) + 1))

/* bp_text_store() and bp_text_load() cut the text to fit `size`, and terminate it. */
static inline void bp_text_store(_Atomic char *to, const char *from, size_t size)
{
	size_t i = 0;

	for (; i + 1 < size && from[i]; i++)
		atomic_store_explicit(&to[i], from[i], memory_order_release);
	atomic_store_explicit(&to[i], 0, memory_order_release);
}

static inline void bp_text_load(char *to, const _Atomic char *from, size_t size)
{
	size_t i = 0;

	for (; i + 1 < size; i++) {
		to[i] = atomic_load_explicit(&from[i], memory_order_acquire);
		if (!to[i])
			return;
	}
	to[i] = 0;
}
