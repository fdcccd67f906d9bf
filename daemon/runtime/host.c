#include "daemon/runtime/host.h"

#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/resource.h>

#include "util/util.h"

uint64_t bp_host_raise_fd_limit(void)
{
	struct rlimit limit = { 0 };

	getrlimit(RLIMIT_NOFILE, &limit);
	if (setrlimit(RLIMIT_NOFILE, &(struct rlimit){ limit.rlim_max, limit.rlim_max }) < 0)
		return limit.rlim_cur;
	return limit.rlim_max;
}

/* UINT64_MAX for "max", and for a file that is not there. */
static uint64_t read_limit(const char *path)
{
	FILE *file = fopen(path, "re");
	char text[32] = "", *end;

	if (!file)
		return UINT64_MAX;
	(void)!fgets(text, sizeof(text), file);
	(void)fclose(file);

	const uint64_t bytes = strtoull(text, &end, 10);
	return end == text ? UINT64_MAX : bytes;
}

/* Cuts `group` down as it climbs. */
static uint64_t lowest_limit(const char *root, const char *mount, char *group, const char *name)
{
	uint64_t lowest = UINT64_MAX;

	for (char *end = group + strcspn(group, "\n"); end; end = strrchr(group, '/')) {
		char path[2 * PATH_MAX];

		*end = '\0';
		(void)snprintf(path, sizeof(path), "%s%s%s/%s", root, mount, group, name);

		const uint64_t bytes = read_limit(path);
		lowest = BP_MIN(lowest, bytes);
	}
	return lowest;
}

uint64_t bp_host_memory_limit(const char *root)
{
	static const struct {
		const char *controllers, *mount, *name;
	} versions[] = {
		{ "::", "/sys/fs/cgroup", "memory.max" },
		{ ":memory:", "/sys/fs/cgroup/memory", "memory.limit_in_bytes" },
	};
	uint64_t lowest = UINT64_MAX;
	char line[PATH_MAX];

	(void)snprintf(line, sizeof(line), "%s/proc/self/cgroup", root);
	FILE *file = fopen(line, "re");
	if (!file)
		return lowest;

	/* Each line is NUMBER:CONTROLLERS:GROUP. */
	while (fgets(line, sizeof(line), file)) {
		char *rest = line + strspn(line, "0123456789");

		for (size_t i = 0; i < BP_ARRAY_SIZE(versions); i++) {
			const size_t length = strlen(versions[i].controllers);

			if (strncmp(rest, versions[i].controllers, length) != 0)
				continue;

			const uint64_t bytes = lowest_limit(root, versions[i].mount, rest + length,
							    versions[i].name);
			lowest = BP_MIN(lowest, bytes);
		}
	}
	(void)fclose(file);
	return lowest;
}
