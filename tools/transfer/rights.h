/*
 * Who may use a target file. With an access control list, the group bits of a file's mode are the
 * list's mask, the most that any named user or group may have. Copying the mode alone would give
 * all of that to the file's own group.
 */
#pragma once

#include <sys/stat.h>

/* The mode for a copy that has no list: its group gets what the original's group really has. */
mode_t bp_rights_plain_mode(int fd, const struct stat *status);

/*
 * Gives `fd` the owner, group, mode, list and other extended attributes of the file at `path`, as
 * far as we may, and never more rights than that has. Returns 0 or a negative errno.
 */
int bp_rights_copy(int fd, const char *path, const struct stat *old);
