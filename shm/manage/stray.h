/*
 * Giving back stray pages. Reading a hole through a mapping makes the kernel put a page of zeros
 * there, which no budget counts. In this way a client that reads far past the end of its buffer can
 * fill the whole region, which is many times the pool's size.
 *
 * A pass looks for all-zero pages in the region's files. What it does with one depends on where the
 * page lies. A *place* is the address range for one chunk; see committer.h.
 *
 *   - In a vacant place, in that place's share of the tables, or past the end of a huge buffer in
 *     its last place: punch the page. Only the daemon can put such memory to use, so nobody writes
 *     it meanwhile.
 *   - In any other table: a client may write the page at any time, so ask the kernel to reclaim it.
 *     The kernel frees the page only if it was never written or committed, and decides that
 *     atomically. The page stays while the client that read it has it mapped.
 *   - In a hole inside a chunk: leave it to punch.c, because the chunk's epoch must change
 *     (committer.h, invariant 3).
 *
 * A pass changes no byte that any process can see. So it may be killed or stopped anywhere, and it
 * destroys nothing if the tables that it goes by are damaged.
 */
#pragma once

#include "util/util.h"

struct bp_committer;

/* One pass over the region's files. Initialize it to zeros. */
struct bp_stray_pass {
	bool under_way;
	unsigned area; /* with `offset`, where the pass continues */
	uint64_t offset;
	uint64_t content_bytes; /* bytes seen so far in pages that are not all zeros */
	uint64_t work_ns;
};

/* The state of the background search for stray pages, which decay starts when it suspects some. */
struct bp_strays {
	struct bp_stray_pass pass;
	bool wanted; /* a new pass should start */
	/* The last complete pass's `content_bytes` and `work_ns`. */
	uint64_t content_bytes;
	uint64_t work_ns;
};

/* Frees stray pages for a few milliseconds, continuing `pass`, or beginning it if not under way. */
void bp_strays_step(struct bp_committer *committer, struct bp_stray_pass *pass);

/*
 * Whether stray pages probably exist: the region's files hold clearly more memory than the
 * committed bytes and the tables explain. The tables' size is that which the last pass found. The
 * check costs one fstat() for each file.
 */
bool bp_strays_are_likely(struct bp_committer *committer);

static inline bool bp_strays_are_due(const struct bp_strays *strays)
{
	return strays->wanted || strays->pass.under_way;
}

/* Runs bp_strays_step() for the background search. Call it while bp_strays_are_due(). */
void bp_strays_continue(struct bp_committer *committer);
