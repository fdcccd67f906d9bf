#include "tools/transfer/holes.h"

#include "util/util.h"

struct bp_extent bp_next_extent(int fd, int64_t offset)
{
	const off_t size_before = lseek(fd, 0, SEEK_END);
	const off_t start = lseek(fd, offset, SEEK_DATA);
	const bool no_more_data = start < 0 && errno == ENXIO;
	const off_t end = start < 0 ? -1 : lseek(fd, start, SEEK_HOLE);
	const off_t size = lseek(fd, 0, SEEK_END);

	/* What a growing file has gained since the search is no hole. */
	if (no_more_data)
		return (struct bp_extent){ BP_MAX(offset, BP_MIN(size_before, size)), INT64_MAX };
	/* A file that cannot tell is all data. */
	if (start < offset || end <= start)
		return (struct bp_extent){ offset, INT64_MAX };
	return (struct bp_extent){ start, end < size ? end : INT64_MAX };
}
