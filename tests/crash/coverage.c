/* Linked with --wrap=bp_kill_point_pass, into the test and into its daemon. */
#include "tests/crash/coverage.h"

#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

#include "util/util.h"

void count_and_pass(const char *name) __asm__("__wrap_bp_kill_point_pass");
void just_pass(const char *name) __asm__("__real_bp_kill_point_pass");

static struct coverage *counting;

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

void count_and_pass(const char *name)
{
	if (counting)
		coverage_find(counting, name)->n_passes++;
	just_pass(name);
}

static struct coverage *map(const char *path, int flags)
{
	bp_cleanup(bp_closep) int fd = open(path, O_RDWR | O_CLOEXEC | flags, 0600);

	if (fd < 0 || ftruncate(fd, sizeof(struct coverage)) < 0)
		err(EXIT_FAILURE, "%s", path);

	void *coverage =
		mmap(NULL, sizeof(struct coverage), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
	if (coverage == MAP_FAILED)
		err(EXIT_FAILURE, "%s", path);
	return coverage;
}

void coverage_start(const char *path)
{
	counting = map(path, O_CREAT);
	for (size_t i = 0; bp_kill_point_name(i); i++)
		coverage_find(counting, bp_kill_point_name(i));
}

void coverage_stop(void)
{
	counting = NULL;
}

void coverage_collect(const char *path, struct coverage *coverage)
{
	struct coverage *mapped = map(path, 0);

	memcpy(coverage, mapped, sizeof(*coverage));
	munmap(mapped, sizeof(*mapped));
	unlink(path);
}

__attribute__((constructor)) static void start_from_environment(void)
{
	const char *path = getenv("BUFPOOL_KILL_COVERAGE");

	if (path)
		coverage_start(path);
}
