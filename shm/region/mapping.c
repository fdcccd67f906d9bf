#include "shm/region/mapping.h"

#include <stdatomic.h>
#include <sys/mman.h>

#include "util/util.h"
#include "util/valgrind.h"

#define RESERVATION (MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE)

/*
 * valgrind puts a program's mappings in the first 128 GiB, which a few regions fill. It leaves this
 * higher range unused, so MAP_FIXED can map there. No address in it is handed out twice.
 */
#define HIGH_START (BP_GIB * 1024 * 16)
#define HIGH_END (BP_GIB * 1024 * 64)

void *bp_map_reserve(size_t bytes)
{
	static _Atomic uint64_t next_high = HIGH_START;
	void *start = mmap(NULL, bytes, PROT_NONE, RESERVATION, -1, 0);

	if (start != MAP_FAILED || !bp_under_valgrind())
		return start;

	const uint64_t high = atomic_fetch_add(&next_high, bp_align_up(bytes, BP_GIB));
	if (high + bytes > HIGH_END) {
		errno = ENOMEM;
		return MAP_FAILED;
	}
	return mmap((void *)(uintptr_t)high, bytes, PROT_NONE, RESERVATION | MAP_FIXED, -1, 0);
}

int bp_map_reserve_at(void *start, size_t bytes)
{
	const void *mapped =
		mmap(start, bytes, PROT_NONE, RESERVATION | MAP_FIXED_NOREPLACE, -1, 0);

	return mapped == MAP_FAILED ? bp_errno() : 0;
}

/* Whether mlockall(MCL_FUTURE) applied to this new mapping. MADV_DONTNEED fails on locked pages. */
static bool is_locked(void *start, size_t bytes)
{
	return madvise(start, bytes, MADV_DONTNEED) < 0 && errno == EINVAL;
}

/*
 * Two cases would fill the holes of a sparse mapping, and are avoided here.
 *
 * After mlockall(MCL_FUTURE), the kernel fills a mapping as soon as it is accessible. So it is then
 * made with PROT_NONE, set to lock on fault, and only then given access. Otherwise it is made in
 * one step, because valgrind's memcheck takes seconds for each GiB of an mprotect().
 *
 * memcheck's search for leaks reads every mapping that it takes for readable. So under memcheck the
 * mapping is made write-only, and read access is added by a call that memcheck does not see.
 */
int bp_map_sparsely(void *start, size_t bytes, int fd, uint64_t offset)
{
	const bool locked = is_locked(start, bytes), hidden = bp_under_memcheck();
	const int protection = hidden ? PROT_WRITE : PROT_READ | PROT_WRITE;
	const int sharing = fd < 0 ? MAP_PRIVATE | MAP_ANONYMOUS : MAP_SHARED;

	if (mmap(start, bytes, locked ? PROT_NONE : protection, sharing | MAP_FIXED | MAP_NORESERVE,
		 fd, fd < 0 ? 0 : (off_t)offset) == MAP_FAILED)
		return bp_errno();

	/*
	 * Keep the file out of forks, and out of core dumps, which would read and so fill every
	 * hole.
	 */
	if (fd >= 0 &&
	    (madvise(start, bytes, MADV_DONTFORK) < 0 || madvise(start, bytes, MADV_DONTDUMP) < 0))
		return bp_errno();
	if (locked && mlock2(start, bytes, MLOCK_ONFAULT) < 0)
		munlock(start, bytes);
	if (locked && mprotect(start, bytes, protection) < 0)
		return bp_errno();
	return hidden ? bp_valgrind_open_unseen(start, bytes) : 0;
}

void bp_map_keep_holes(void *start, size_t bytes)
{
	madvise(start, bytes, MADV_NOHUGEPAGE);
	madvise(start, bytes, MADV_RANDOM);
}

int bp_map_tables(uint8_t **base, size_t bytes, int fd, uint64_t offset)
{
	void *start = bp_map_reserve(bytes);

	if (start == MAP_FAILED)
		return bp_errno();

	const int r = bp_map_sparsely(start, bytes, fd, offset);
	if (r < 0) {
		munmap(start, bytes);
		return r;
	}
	bp_map_keep_holes(start, bytes);
	*base = start;
	return 0;
}
