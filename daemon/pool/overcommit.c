#include "daemon/pool/overcommit.h"

#include "shm/manage/extension-tables.h"

static bool host_is_strict(void)
{
	bp_cleanup(bp_closep) int fd = open("/proc/sys/vm/overcommit_memory", O_RDONLY | O_CLOEXEC);
	char mode = 0;

	return fd >= 0 && read(fd, &mode, 1) == 1 && mode == '2';
}

static int commit_tables(const struct bp_backing *backing)
{
	const struct bp_region *region = backing->region;
	int r = bp_region_populate(region, region->base, region->fixed_bytes);

	for (const struct bp_table_spec *spec = bp_table_specs; r == 0 && spec->kind; spec++)
		if (spec->dense)
			r = bp_region_populate(region, region->extension.tables[spec->kind],
					       spec->bytes(region));
	return r < 0 ? r : bp_backing_restore_tables(backing);
}

int bp_overcommit_follow(const struct bp_backing *backing)
{
	_Atomic uint32_t *strict = &bp_memory_table(backing->region)->strict;

	if (backing->region->identity.flags & BP_REGION_FILE)
		return 0;
	if (!host_is_strict()) {
		atomic_store(strict, BP_OVERCOMMITS);
		return 0;
	}
	if (atomic_load(strict) == BP_STRICT)
		return 0;

	atomic_store(strict, BP_BECOMING_STRICT);
	const int r = commit_tables(backing);
	if (r == 0)
		atomic_store(strict, BP_STRICT);
	return r;
}
