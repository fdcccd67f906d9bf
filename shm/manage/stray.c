#include "shm/manage/stray.h"

#include <sys/stat.h>

#include "shm/manage/committer-internal.h"

#define SLICE_NS (5 * BP_NS_PER_MS)
#define STAT_BLOCK_BYTES 512U

/*
 * A search for stray pages starts only if the region's files hold more memory than expected, by
 * more than a margin. The margin is this many bytes plus an eighth of the tables' size. It is
 * needed because the tables have some pages of zeros even in ordinary use.
 */
#define TOLERATED_BYTES BP_MIB

/* The parts of the region's files, in the order in which they are searched for stray pages. */
enum {
	AREA_DATA,
	/* The first of BP_CHUNK_TABLES areas: one for each table that is divided by chunk. */
	AREA_CHUNK_TABLES,
	AREA_OTHER_TABLES = AREA_CHUNK_TABLES + BP_CHUNK_TABLES,
	AREA_EXTENSION,
	AREAS
};

struct area {
	struct bp_file_range range;
	uint64_t place_bytes; /* each chunk's share of the area; 0 if it is not divided by chunk */
};

static uint64_t resident_bytes(int fd)
{
	struct stat status;

	return fd < 0 || fstat(fd, &status) < 0 ? 0 : (uint64_t)status.st_blocks * STAT_BLOCK_BYTES;
}

static struct area area_of(const struct bp_backing *backing, unsigned number)
{
	const struct bp_region *region = backing->region;

	if (number == AREA_EXTENSION)
		return (struct area){ .range = { backing->extension.fd,
						 backing->extension.offset + BP_EXTENSION_ALIGNMENT,
						 region->extension.base,
						 region->extension.bytes } };

	/* Skip the tables before `names`: they are small, and are read all the time. */
	if (number == AREA_OTHER_TABLES)
		return (struct area){ .range = bp_backing_range(
					      backing, region->names,
					      (size_t)(region->chunk_metadata -
						       (uint8_t *)region->names)) };

	const struct bp_chunk_table table =
		number == AREA_DATA
			? (struct bp_chunk_table){ region->data, bp_chunk_bytes(region) }
			: bp_chunk_table(region, number - AREA_CHUNK_TABLES);
	return (struct area){
		bp_backing_range(backing, table.start, table.place_bytes * region->n_chunks),
		table.place_bytes,
	};
}

/*
 * Where the committed bytes of this place end, as an offset into the region's data. That is the end
 * of the place, except in the last place of a huge buffer.
 */
static uint64_t end_of_data(const struct bp_region *region, uint32_t chunk)
{
	const uint64_t place_end = ((uint64_t)chunk + 1) << region->chunk_shift;
	uint32_t first = chunk;

	if (chunk + 1 < region->n_chunks && bp_chunk_owner(region, chunk + 1) == BP_CHUNK_TAIL)
		return place_end;
	while (first > 0 && bp_chunk_owner(region, first) == BP_CHUNK_TAIL)
		first--;
	if (bp_chunk_owner(region, first) != BP_CHUNK_HUGE)
		return place_end;
	return BP_MIN(((uint64_t)first << region->chunk_shift) + bp_huge_extent(region, first),
		      place_end);
}

/*
 * Returns the offset at which the unused bytes from `at` on end, or `limit` if that is lower. Bytes
 * of the area are unused if they belong to no chunk or huge buffer. If the byte at `at` is in use,
 * the result is `at` or less.
 */
static uint64_t end_of_unused(const struct bp_region *region, unsigned number,
			      const struct area *area, uint64_t at, uint64_t limit)
{
	uint32_t chunk = (uint32_t)(at / area->place_bytes);

	if (number == AREA_DATA && at >= end_of_data(region, chunk))
		chunk++;
	while (chunk * area->place_bytes < limit && bp_chunk_is_vacant(region, chunk))
		chunk++;
	return BP_MIN(chunk * area->place_bytes, limit);
}

/* Frees the stray pages in up to 2 MiB of the area from offset `at`. Returns the next offset. */
static uint64_t visit(struct bp_committer *committer, struct bp_stray_pass *pass,
		      const struct area *area, uint64_t at)
{
	const struct bp_region *region = committer->region;
	const uint64_t page_bytes = (uint64_t)sysconf(_SC_PAGESIZE);
	uint64_t end = BP_MIN(bp_align_up(at + 1, BP_BLOCK_BYTES), area->range.bytes);

	if (area->place_bytes > 0) {
		const uint32_t chunk = (uint32_t)(at / area->place_bytes);
		const uint64_t unused_end =
			end_of_unused(region, pass->area, area, at, end) & ~(page_bytes - 1);

		if (unused_end > at) {
			pass->content_bytes +=
				bp_range_punch_zeros(bp_range_part(area->range, at, unused_end));
			return unused_end;
		}
		if (pass->area == AREA_DATA) {
			/*
			 * Decay normally finds the holes of a chunk that have got memory again. It
			 * cannot on hugetlbfs (where the data has its own file, `data_fd`), so
			 * punch the holes again here.
			 */
			if (committer->backing.data_fd >= 0)
				bp_committer_punch_again(committer, chunk);
			return bp_align_up(BP_MAX(end_of_data(region, chunk), at + 1), page_bytes);
		}
		end = BP_MIN(end, bp_align_up((chunk + 1) * area->place_bytes, page_bytes));
	}
	pass->content_bytes += bp_range_page_out_zeros(bp_range_part(area->range, at, end));
	return end;
}

/*
 * Whether to search this area for stray pages. Searching data on hugetlbfs is slow, because
 * SEEK_DATA cannot skip holes there, so do it only if the file holds more memory than is committed.
 */
static bool is_worth_walking(const struct bp_committer *committer, unsigned number)
{
	const int data_fd = committer->backing.data_fd;

	return number != AREA_DATA || data_fd < 0 ||
	       resident_bytes(data_fd) > committer->committed_bytes;
}

/*
 * A file on a disk has no stray pages: reading a hole fills only the page cache, which the kernel
 * empties when it needs to.
 */
static bool may_have_strays(const struct bp_backing *backing)
{
	return backing->fd >= 0 && backing->can_punch &&
	       !(backing->region->identity.flags & BP_REGION_ON_DISK);
}

void bp_strays_step(struct bp_committer *committer, struct bp_stray_pass *pass)
{
	const uint64_t start_ns = bp_now_ns(), page_bytes = (uint64_t)sysconf(_SC_PAGESIZE);

	if (!pass->under_way)
		*pass = (struct bp_stray_pass){ .under_way = may_have_strays(&committer->backing) };
	while (pass->under_way && bp_now_ns() - start_ns < SLICE_NS) {
		const struct area area = area_of(&committer->backing, pass->area);
		const uint64_t at = area.range.fd >= 0 && is_worth_walking(committer, pass->area)
					    ? bp_range_next_data(area.range, pass->offset)
					    : area.range.bytes;

		if (at < area.range.bytes) {
			pass->offset = visit(committer, pass, &area, at & ~(page_bytes - 1));
		} else {
			pass->offset = 0;
			pass->under_way = ++pass->area < AREAS;
		}
	}
	pass->work_ns += bp_now_ns() - start_ns;
}

bool bp_strays_are_likely(struct bp_committer *committer)
{
	const struct bp_backing *backing = &committer->backing;
	struct bp_strays *strays = &committer->strays;
	uint64_t bytes = resident_bytes(backing->fd) + resident_bytes(backing->data_fd);

	if (backing->extension.fd != backing->fd)
		bytes += resident_bytes(backing->extension.fd);
	bytes -= BP_MIN(committer->committed_bytes, bytes);

	/*
	 * `bytes` is now the memory of the tables plus any stray pages. `content_bytes` is what the
	 * tables held at the last search. They may have shrunk since, as chunks were decommitted,
	 * so lower `content_bytes` to `bytes` if it is higher.
	 */
	strays->content_bytes = BP_MIN(strays->content_bytes, bytes);
	return may_have_strays(backing) &&
	       bytes - strays->content_bytes > TOLERATED_BYTES + strays->content_bytes / 8;
}

void bp_strays_continue(struct bp_committer *committer)
{
	struct bp_strays *strays = &committer->strays;

	if (!strays->pass.under_way)
		strays->wanted = false;
	bp_strays_step(committer, &strays->pass);
	if (strays->pass.under_way)
		return;
	strays->content_bytes = strays->pass.content_bytes;
	strays->work_ns = strays->pass.work_ns;
}
