#include "shm/manage/allocate.h"

#include <fcntl.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <sys/ioctl.h>

#include "util/util.h"

/* Whether all of the range lies in blocks that are the file's alone. */
static bool has_blocks(int fd, uint64_t offset, uint64_t end)
{
	union {
		struct fiemap map;
		char room[sizeof(struct fiemap) + sizeof(struct fiemap_extent)];
	} request = { .room = { 0 } };
	struct fiemap *map = &request.map;

	while (offset < end) {
		const struct fiemap_extent *extent = map->fm_extents;

		*map = (struct fiemap){ .fm_start = offset,
					.fm_length = end - offset,
					.fm_extent_count = 1 };
		if (ioctl(fd, FS_IOC_FIEMAP, map) < 0 || map->fm_mapped_extents == 0 ||
		    extent->fe_logical > offset || extent->fe_flags & FIEMAP_EXTENT_SHARED)
			return false;
		offset = extent->fe_logical + extent->fe_length;
	}
	return true;
}

int bp_file_allocate(int fd, uint64_t offset, uint64_t bytes)
{
	if (TEMP_FAILURE_RETRY(fallocate(fd, 0, (off_t)offset, (off_t)bytes)) == 0)
		return 0;

	/* XFS wants free blocks for the whole range, whatever the file has already. */
	const int r = bp_errno();
	return (r == -ENOSPC || r == -EDQUOT) && has_blocks(fd, offset, offset + bytes) ? 0 : r;
}
