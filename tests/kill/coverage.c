#include "tests/kill/coverage.h"

#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

#include "util/util.h"

struct coverage_point *coverage_find(struct coverage *coverage, const char *name)
{
	for (size_t i = 0; i < coverage->n_points; i++)
		if (strcmp(coverage->points[i].name, name) == 0)
			return &coverage->points[i];

	struct coverage_point *point = &coverage->points[coverage->n_points];
	if (++coverage->n_points > BP_ARRAY_SIZE(coverage->points) ||
	    snprintf(point->name, sizeof(point->name), "%s", name) >= (int)sizeof(point->name))
		errx(EXIT_FAILURE, "the coverage count has no room for %s", name);
	return point;
}

struct coverage *coverage_map(const char *path)
{
	bp_cleanup(bp_closep) int fd = open(path, O_RDWR | O_CLOEXEC | O_CREAT, 0600);

	if (fd < 0 || ftruncate(fd, sizeof(struct coverage)) < 0)
		err(EXIT_FAILURE, "%s", path);

	void *coverage =
		mmap(NULL, sizeof(struct coverage), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
	if (coverage == MAP_FAILED)
		err(EXIT_FAILURE, "%s", path);
	return coverage;
}

void coverage_collect(const char *path, struct coverage *coverage)
{
	struct coverage *mapped = coverage_map(path);

	memcpy(coverage, mapped, sizeof(*coverage));
	munmap(mapped, sizeof(*mapped));
	unlink(path);
}
