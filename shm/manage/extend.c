#include "shm/manage/extend.h"

#include <string.h>
#include <sys/random.h>
#include <sys/stat.h>

#include "shm/manage/file-range.h"
#include "shm/sync/killpoint.h"

static int ensure_length(struct bp_extension_file file, uint64_t bytes)
{
	const off_t length = (off_t)(file.offset + bp_align_up(bytes, BP_EXTENSION_ALIGNMENT));
	struct stat status;

	if (fstat(file.fd, &status) < 0 ||
	    (status.st_size < length && ftruncate(file.fd, length) < 0))
		return bp_errno();
	BP_KILL_POINT("extension.lengthened");
	return 0;
}

/*
 * Writes a part of the extension's directory of tables to the file. The directory lies within one
 * page, so a kill leaves all of the write or none.
 */
static int store(struct bp_extension_file file, const struct bp_directory *directory,
		 const void *part, size_t bytes)
{
	const off_t offset = (off_t)file.offset + ((const char *)part - (const char *)directory);
	const ssize_t n = pwrite(file.fd, part, bytes, offset);

	if (n < 0)
		return bp_errno();
	BP_KILL_POINT("extension.stored");
	return (size_t)n == bytes ? 0 : -ENOSPC;
}

static int create(struct bp_directory *directory, const struct bp_region *region,
		  struct bp_extension_file file)
{
	*directory = (struct bp_directory){ .magic = BP_EXTENSION_MAGIC };
	memcpy(directory->region_id, region->identity.id, sizeof(directory->region_id));
	while (!directory->id)
		if (getrandom(&directory->id, sizeof(directory->id), 0) < 0 && errno != EINTR)
			return bp_errno();

	const int r = ensure_length(file, sizeof(*directory));
	return r < 0 ? r : store(file, directory, directory, sizeof(*directory));
}

static int append(struct bp_directory *directory, const struct bp_region *region,
		  struct bp_extension_file file, const struct bp_table_spec *spec)
{
	if (directory->n_tables == BP_EXTENSION_TABLES_MAX)
		return -ENOSPC;

	struct bp_table_entry *entry = &directory->tables[directory->n_tables];
	const uint64_t end =
		directory->n_tables ? entry[-1].offset + entry[-1].bytes : sizeof(*directory);

	*entry = (struct bp_table_entry){ spec->kind, spec->version,
					  bp_align_up(end, BP_EXTENSION_ALIGNMENT),
					  spec->bytes(region) };
	int r = ensure_length(file, entry->offset + entry->bytes);
	if (r == 0)
		r = store(file, directory, entry, sizeof(*entry));
	if (r < 0)
		return r;
	directory->n_tables++;
	return store(file, directory, &directory->n_tables, sizeof(directory->n_tables));
}

int bp_extend(const struct bp_region *region, struct bp_extension_file file,
	      const struct bp_table_spec *specs)
{
	struct bp_directory directory;

	int r = bp_directory_read(&directory, &region->identity, file);
	if (r == -ENOENT)
		r = create(&directory, region, file);

	for (const struct bp_table_spec *spec = specs; r == 0 && spec->kind; spec++) {
		if (!bp_directory_find(&directory, spec))
			r = append(&directory, region, file, spec);
		/*
		 * Clients write a `dense` table without populating it first, which on a full disk
		 * would raise SIGBUS. So in a backing file, allocate all its disk blocks now. Do
		 * this at every start, because the file may be a copy with holes where the original
		 * had zeros.
		 */
		if (r == 0 && spec->dense && region->identity.flags & BP_REGION_FILE) {
			const struct bp_table_entry *entry = bp_directory_find(&directory, spec);

			r = bp_file_allocate(file.fd, file.offset + entry->offset, entry->bytes);
		}
	}
	return r;
}
