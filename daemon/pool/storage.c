#include "daemon/pool/storage.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include "daemon/runtime/log.h"
#include "daemon/runtime/loop.h"
#include "shm/manage/extend.h"
#include "shm/manage/extension-tables.h"
#include "shm/region/lease.h"
#include "shm/sync/killpoint.h"

static int claim(int fd, const char *name)
{
	unsigned n_tries = 0;
	int r;

	do
		r = bp_lease_claim_region(fd);
	while (r == -EBUSY && bp_await_predecessor(&n_tries));

	if (r == -EBUSY)
		return bp_log_refusal(r, "%s is in use by another daemon", name);
	return r < 0 ? bp_log_errno(r, "cannot lock %s", name) : 0;
}

/* A lock on a description that the service manager shares would outlive this process. */
static int claim_privately(struct bp_storage *storage, int shared_fd, const char *name)
{
	char path[32];

	(void)snprintf(path, sizeof(path), "/proc/self/fd/%d", shared_fd);
	storage->fd = open(path, O_RDWR | O_CLOEXEC);
	if (storage->fd < 0)
		return bp_log_errno(bp_errno(), "cannot reopen %s through /proc", name);
	return claim(storage->fd, name);
}

static int read_identity(struct bp_storage *storage, const char *name)
{
	const int r = bp_identity_read(&storage->identity, storage->fd);

	switch (r) {
	case 0:
		return 0;
	case -EMEDIUMTYPE:
		return bp_log_refusal(r, "%s is not a bufpool region; it was left untouched", name);
	case -EPROTONOSUPPORT:
		return bp_log_refusal(r,
				      "%s has format version %u, and this daemon reads version %u; "
				      "it was left untouched",
				      name, storage->identity.version, BP_FORMAT_VERSION);
	case -EUCLEAN:
		return bp_log_refusal(r, "%s is damaged or cut short; it was left untouched", name);
	default:
		return bp_log_errno(r, "cannot read %s", name);
	}
}

static int adopt(struct bp_storage *storage, const char *name)
{
	const int r = read_identity(storage, name);

	if (r < 0)
		return r;

	const bool huge_pages = storage->identity.flags & BP_REGION_HUGE_PAGES;
	if (huge_pages && storage->data_fd < 0)
		return bp_log_refusal(-ENODATA, "%s came without its file of huge pages", name);
	if (!huge_pages)
		bp_closep(&storage->data_fd);
	return 0;
}

static int open_inherited(struct bp_storage *storage, const struct bp_inherited *inherited)
{
	static const char name[] = "the inherited region";
	const int r = claim_privately(storage, inherited->region_fd, name);

	close(inherited->region_fd);
	storage->data_fd = inherited->data_fd;
	return r < 0 ? r : adopt(storage, name);
}

static int new_identity(struct bp_storage *storage, const struct bp_config *config, uint32_t flags,
			uint64_t commit_unit)
{
	const struct bp_shape shape = bp_config_largest_shape(config);

	storage->adopted = false;
	return bp_identity_init(&storage->identity, &shape,
				flags | (config->prefault ? BP_REGION_PREFAULT : 0), commit_unit);
}

/*
 * The identity goes in before the file gets its size. So a kill leaves an empty file, a bare
 * identity or a whole region, and never something that the next daemon would take for foreign.
 */
static int format_file(struct bp_storage *storage, const struct bp_config *config)
{
	struct statfs file_system;

	if (fstatfs(storage->fd, &file_system) < 0)
		return bp_errno();

	const uint32_t on_disk = file_system.f_type == TMPFS_MAGIC ? 0 : BP_REGION_ON_DISK;
	const int r = new_identity(storage, config, BP_REGION_FILE | on_disk, 0);
	if (r < 0)
		return r;

	BP_KILL_POINT("format.created");
	if (pwrite(storage->fd, &storage->identity, sizeof(storage->identity), 0) < 0 ||
	    fdatasync(storage->fd) < 0)
		return bp_errno();
	BP_KILL_POINT("format.named");
	return bp_region_format(&storage->identity, storage->fd, -1);
}

/*
 * The name of the file's file system if that writes every change to a new place, and else NULL. No
 * room can be reserved on one, so a write to a granted buffer raises SIGBUS once it is full. On
 * btrfs, even a file that is marked no-copy-on-write needs new room for each write through a map.
 */
static const char *copying_file_system(int fd)
{
	static const struct {
		uint32_t magic;
		const char *name;
	} known[] = {
		{ BTRFS_SUPER_MAGIC, "btrfs" },
		{ NILFS_SUPER_MAGIC, "NILFS" },
		{ 0x2fc12fc1, "ZFS" },
		{ 0xca451a4e, "bcachefs" },
	};
	struct statfs file_system;

	if (fstatfs(fd, &file_system) < 0)
		return NULL;
	for (size_t i = 0; i < BP_ARRAY_SIZE(known); i++)
		if ((uint32_t)file_system.f_type == known[i].magic)
			return known[i].name;
	return NULL;
}

/* A pool that is stored there already must still open. */
static int review_file_system(const struct bp_storage *storage, const char *name, bool is_new)
{
	const char *file_system = copying_file_system(storage->fd);

	if (file_system && is_new) {
		if (storage->created_path)
			unlink(storage->created_path);
		return bp_log_refusal(
			-EOPNOTSUPP,
			"%s is on %s, which copies on write and so cannot reserve room "
			"for buffers: put the backing file on tmpfs, ext4 or XFS",
			name, file_system);
	}
	if (file_system)
		bp_log(LOG_WARNING,
		       "%s is on %s, which copies on write: if that fills up, clients and the daemon "
		       "get SIGBUS; move the file to tmpfs, ext4 or XFS",
		       name, file_system);
	return 0;
}

static bool holds_nothing(int fd, const struct stat *status)
{
	struct bp_identity identity;

	if (!S_ISREG(status->st_mode))
		return false;
	return status->st_size == 0 ||
	       (status->st_size == sizeof(identity) && bp_identity_read(&identity, fd) == -EUCLEAN);
}

static int open_file(struct bp_storage *storage, const struct bp_config *config)
{
	const int flags = O_RDWR | O_CLOEXEC | O_NOCTTY;
	const char *path = config->backing_file, *name = BP_TEXT(path);
	struct stat status;

	storage->fd = open(path, flags | O_CREAT | O_EXCL, 0600);
	if (storage->fd >= 0)
		storage->created_path = path;
	else if (errno == EEXIST)
		storage->fd = open(path, flags);
	if (storage->fd < 0)
		return bp_log_errno(bp_errno(), "cannot open the backing file %s", name);

	int r = claim(storage->fd, name);
	if (r < 0)
		return r;
	if (fstat(storage->fd, &status) < 0)
		return bp_log_errno(bp_errno(), "cannot read %s", name);
	if (status.st_nlink == 0)
		return bp_log_refusal(-ENOENT, "%s was removed during the start", name);

	const bool is_new = holds_nothing(storage->fd, &status);
	r = review_file_system(storage, name, is_new);
	if (r < 0)
		return r;
	if (!is_new)
		r = adopt(storage, name);
	else if ((r = format_file(storage, config)) < 0)
		bp_log_error(r, "cannot make a pool in %s", name);
	if (r == 0 && (status.st_mode & (S_IROTH | S_IWOTH)))
		bp_log(LOG_WARNING, "any user may open %s, and so the pool (chmod o-rw)", name);
	if (r == 0 && !bp_lease_kept_by_mapping(storage->fd))
		bp_log(LOG_WARNING,
		       "%s is on a stacking file system, where clients of release 0.1 lose their "
		       "buffers if they close all their descriptors",
		       name);
	return r;
}

static int new_memfd(const char *name, unsigned flags)
{
	flags |= MFD_CLOEXEC | MFD_ALLOW_SEALING;

	/* Newer kernels can be set to demand the flag that older ones refuse. */
	int fd = memfd_create(name, flags | MFD_NOEXEC_SEAL);
	if (fd < 0 && errno == EINVAL)
		fd = memfd_create(name, flags);
	return fd < 0 ? bp_errno() : fd;
}

static int seal(int fd)
{
	return fcntl(fd, F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL) < 0 ? bp_errno()
										     : 0;
}

static int open_huge_pages(struct bp_storage *storage, const struct bp_shape *shape,
			   uint64_t *huge_page_bytes)
{
	const uint64_t chunk_bytes = (uint64_t)shape->page_bytes << shape->max_order;
	struct stat status;

	storage->data_fd = new_memfd("bufpool-data", MFD_HUGETLB);
	if (storage->data_fd < 0)
		return bp_log_errno(storage->data_fd, "this host offers no huge pages");
	if (fstat(storage->data_fd, &status) < 0)
		return bp_log_errno(bp_errno(), "cannot tell the size of huge pages");

	*huge_page_bytes = (uint64_t)status.st_blksize;
	if (*huge_page_bytes > chunk_bytes)
		return bp_log_refusal(
			-EINVAL,
			"huge pages of %s do not fit into a chunk of %s: raise --max-order",
			BP_TEXT_SIZE(*huge_page_bytes), BP_TEXT_SIZE(chunk_bytes));
	return 0;
}

static int format_memfd(struct bp_storage *storage)
{
	struct bp_region region;

	storage->memfd = new_memfd("bufpool", 0);
	if (storage->memfd < 0)
		return storage->memfd;

	int r = bp_region_format(&storage->identity, storage->memfd, storage->data_fd);
	bp_region_measure(&region, &storage->identity);
	if (r == 0 && ftruncate(storage->memfd,
				(off_t)(region.bytes + bp_extension_memfd_bytes(&region))) < 0)
		r = bp_errno();
	if (r == 0 && storage->data_fd >= 0)
		r = seal(storage->data_fd);
	return r < 0 ? r : seal(storage->memfd);
}

static int open_memfd(struct bp_storage *storage, const struct bp_config *config)
{
	uint64_t commit_unit = 0;

	int r = config->huge_pages ? open_huge_pages(storage, &config->shape, &commit_unit) : 0;
	if (r < 0)
		return r;
	r = new_identity(storage, config, config->huge_pages ? BP_REGION_HUGE_PAGES : 0,
			 commit_unit);
	if (r == 0)
		r = format_memfd(storage);
	if (r < 0)
		return bp_log_errno(r, "cannot make the pool's memfd");
	return claim_privately(storage, storage->memfd, "the pool's memfd");
}

/* The new memfd is stored at once: no client can have used it before then. */
static int make_extension_memfd(struct bp_storage *storage, const struct bp_region *region)
{
	const int fd = new_memfd("bufpool-extension", 0);

	if (fd < 0)
		return fd;
	storage->extension = (struct bp_extension_file){ fd, 0 };

	int r = ftruncate(fd, (off_t)bp_extension_memfd_bytes(region)) < 0 ? bp_errno() : seal(fd);
	if (r == 0)
		r = bp_extend(region, storage->extension, bp_table_specs);
	if (r == 0)
		bp_fdstore_save_extension(fd);
	return r;
}

static int open_extension(struct bp_storage *storage, int inherited_fd)
{
	struct bp_region region;

	bp_region_measure(&region, &storage->identity);
	storage->extension = inherited_fd >= 0
				     ? (struct bp_extension_file){ inherited_fd, 0 }
				     : (struct bp_extension_file){ storage->fd, region.bytes };

	int r = bp_extend(&region, storage->extension, bp_table_specs);
	if (r == -EPERM && inherited_fd < 0)
		r = make_extension_memfd(storage, &region);
	if (r == -EUCLEAN)
		return bp_log_refusal(
			r, "the region's extension is damaged or cut short; it was left untouched");
	return r < 0 ? bp_log_errno(r, "cannot extend the region") : 0;
}

int bp_storage_open(struct bp_storage *storage, const struct bp_config *config,
		    const struct bp_inherited *inherited)
{
	/* Adopted until known to be new, so that a failure on the way discards nothing. */
	*storage = (struct bp_storage){ .fd = -1, .data_fd = -1, .memfd = -1, .adopted = true };

	const int r = inherited->region_fd >= 0 ? open_inherited(storage, inherited)
		      : config->backing_file[0] ? open_file(storage, config)
						: open_memfd(storage, config);
	return r < 0 ? r : open_extension(storage, inherited->extension_fd);
}

void bp_storage_keep(struct bp_storage *storage)
{
	if (storage->memfd >= 0)
		bp_fdstore_save(storage->memfd, storage->data_fd);
	bp_closep(&storage->memfd);
}

void bp_storage_discard(struct bp_storage *storage)
{
	if (storage->adopted || !(storage->identity.flags & BP_REGION_FILE))
		return;
	if (storage->created_path ? unlink(storage->created_path) : ftruncate(storage->fd, 0))
		bp_log_error(bp_errno(), "cannot take the unfinished pool out of the backing file");
}
