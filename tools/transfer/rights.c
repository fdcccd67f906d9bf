#include "tools/transfer/rights.h"

#include <endian.h>
#include <linux/limits.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <string.h>
#include <sys/xattr.h>

#include "util/util.h"

#define ACL_ATTRIBUTE "system.posix_acl_access"
#define GROUP_SHIFT 3U /* of the group's bits in a mode */

/* The attribute as the kernel gives it: little-endian, with each tag that we look for once. */
struct acl {
	size_t bytes; /* 0 for a file without a list */
	struct {
		struct posix_acl_xattr_header header;
		struct posix_acl_xattr_entry entries[XATTR_SIZE_MAX / sizeof(uint64_t)];
	} value;
};

static bool means_no_list(int error)
{
	return error == ENODATA || error == EOPNOTSUPP;
}

/* Takes the result of a call that has read the attribute. */
static int note_size(struct acl *acl, ssize_t bytes)
{
	acl->bytes = bytes > 0 ? (size_t)bytes : 0;
	return bytes >= 0 || means_no_list(errno) ? 0 : bp_errno();
}

static struct posix_acl_xattr_entry *find_entry(struct acl *acl, uint16_t tag)
{
	struct posix_acl_xattr_entry *entry = acl->value.entries;

	for (; (char *)(entry + 1) <= (char *)&acl->value + acl->bytes; entry++)
		if (le16toh(entry->e_tag) == tag)
			return entry;
	return NULL;
}

/* As the three lowest bits. */
static mode_t group_rights(struct acl *acl, mode_t mode)
{
	const struct posix_acl_xattr_entry *group = find_entry(acl, ACL_GROUP_OBJ);
	const mode_t mask = (mode & S_IRWXG) >> GROUP_SHIFT;

	return group ? mask & le16toh(group->e_perm) : mask;
}

static void narrow_entry(struct acl *acl, uint16_t tag, mode_t rights)
{
	struct posix_acl_xattr_entry *entry = find_entry(acl, tag);

	if (entry)
		entry->e_perm &= htole16((uint16_t)rights);
}

mode_t bp_rights_plain_mode(int fd, const struct stat *status)
{
	const mode_t others = status->st_mode & (S_IRWXU | S_IRWXO);
	struct acl acl;

	if (note_size(&acl, fgetxattr(fd, ACL_ATTRIBUTE, &acl.value, sizeof(acl.value))) < 0)
		return others;
	return others | group_rights(&acl, status->st_mode) << GROUP_SHIFT;
}

/* Capabilities and signatures vouch for the old bytes, and a write would have voided them. */
static bool outlives_contents(const char *name)
{
	static const char *const dropped[] = { ACL_ATTRIBUTE, "security.capability", "security.evm",
					       "security.ima" };

	for (size_t i = 0; i < BP_ARRAY_SIZE(dropped); i++)
		if (strcmp(name, dropped[i]) == 0)
			return false;
	return true;
}

/* Some can be read or set by root alone; those are left out. */
static void copy_attributes(int fd, const char *path)
{
	char names[XATTR_LIST_MAX];
	char value[XATTR_SIZE_MAX];
	const ssize_t names_bytes = listxattr(path, names, sizeof(names));

	for (ssize_t at = 0; at < names_bytes; at += (ssize_t)strlen(names + at) + 1) {
		const char *name = names + at;
		const ssize_t bytes =
			outlives_contents(name) ? getxattr(path, name, value, sizeof(value)) : -1;

		if (bytes >= 0)
			fsetxattr(fd, name, value, (size_t)bytes, 0);
	}
}

int bp_rights_copy(int fd, const char *path, const struct stat *old)
{
	mode_t mode = old->st_mode & ACCESSPERMS;
	struct acl acl;
	const int r = note_size(&acl, getxattr(path, ACL_ATTRIBUTE, &acl.value, sizeof(acl.value)));

	if (r < 0)
		return r;
	/*
	 * Only root may keep another's ownership, and only a member the group. A new group gets no
	 * rights, and the old one's members, who now count as others, gain none.
	 */
	if (fchown(fd, old->st_uid, old->st_gid) < 0 && fchown(fd, (uid_t)-1, old->st_gid) < 0) {
		const mode_t rights = group_rights(&acl, mode);

		mode &= S_IRWXU | rights;
		narrow_entry(&acl, ACL_GROUP_OBJ, 0);
		narrow_entry(&acl, ACL_OTHER, rights);
	}
	copy_attributes(fd, path);
	/* Setting the list sets the mode too. */
	if (acl.bytes > 0)
		return fsetxattr(fd, ACL_ATTRIBUTE, &acl.value, acl.bytes, 0) < 0 ? bp_errno() : 0;
	/* The new file may have inherited a list from its folder. */
	if (fgetxattr(fd, ACL_ATTRIBUTE, NULL, 0) > 0 && fremovexattr(fd, ACL_ATTRIBUTE) < 0)
		return bp_errno();
	/* Some file systems have no modes; the file then stays as private as they allow. */
	fchmod(fd, mode);
	return 0;
}
