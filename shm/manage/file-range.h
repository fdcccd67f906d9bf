/*
 * A range of a file that is also mapped into this process, and ways to free or zero its pages.
 * These functions read through the descriptor, because reading a memfd's hole through a mapping
 * would allocate a page there.
 */
#pragma once

#include "util/util.h"

struct bp_file_range {
	int fd; /* not owned */
	uint64_t offset; /* where the range starts in the file */
	uint8_t *start; /* where it is mapped in this process */
	uint64_t bytes;
};

/* `from` and `to` count from the start of the range. */
static inline struct bp_file_range bp_range_part(struct bp_file_range range, uint64_t from,
						 uint64_t to)
{
	return (struct bp_file_range){ range.fd, range.offset + from, range.start + from,
				       to - from };
}

/*
 * Calls fallocate(), and returns 0 or a negative errno. A full disk is no error if the file already
 * has blocks for the whole range.
 */
int bp_file_allocate(int fd, uint64_t offset, uint64_t bytes);

/* Whether holes can be punched in this file. gVisor and some file systems cannot do that. */
bool bp_file_can_punch(int fd);

/*
 * Returns the offset of the first byte at or after `from` that is not in a hole, or range.bytes if
 * there is none. It always returns `from` where the kernel cannot tell holes from data, as on
 * hugetlbfs and under gVisor.
 */
uint64_t bp_range_next_data(struct bp_file_range range, uint64_t from);

int bp_range_punch(struct bp_file_range range);

/* Makes the range read as zeros, as a punch does. Its pages stay, and its holes stay holes. */
int bp_range_zero(struct bp_file_range range);

/*
 * These two give back to the kernel the range's pages that hold only zeros, and return the size in
 * bytes of its other pages. The range must consist of whole pages.
 *
 * bp_range_punch_zeros() is for a range that nobody may write meanwhile. bp_range_page_out_zeros()
 * is safe while others write, because the kernel frees only pages that nobody has written or
 * committed. It skips pages that another process has mapped.
 */
uint64_t bp_range_punch_zeros(struct bp_file_range range);
uint64_t bp_range_page_out_zeros(struct bp_file_range range);
