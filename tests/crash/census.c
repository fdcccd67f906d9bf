/* Linked with --wrap=bp_kill_point_pass, into the test and into its daemon. */
#include "tests/crash/census.h"

#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

#include "util/util.h"

void count_and_pass(const char *name) __asm__("__wrap_bp_kill_point_pass");
void just_pass(const char *name) __asm__("__real_bp_kill_point_pass");

static struct census *counting;

struct census_point *census_find(struct census *census, const char *name)
{
	for (size_t i = 0; i < census->n_points; i++)
		if (strcmp(census->points[i].name, name) == 0)
			return &census->points[i];

	struct census_point *point = &census->points[census->n_points];
	if (++census->n_points > BP_ARRAY_SIZE(census->points) ||
	    snprintf(point->name, sizeof(point->name), "%s", name) >= (int)sizeof(point->name))
		errx(EXIT_FAILURE, "the census has no room for %s", name);
	return point;
}

void count_and_pass(const char *name)
{
	if (counting)
		census_find(counting, name)->n_passes++;
	just_pass(name);
}

static struct census *map(const char *path, int flags)
{
	bp_cleanup(bp_closep) int fd = open(path, O_RDWR | O_CLOEXEC | flags, 0600);

	if (fd < 0 || ftruncate(fd, sizeof(struct census)) < 0)
		err(EXIT_FAILURE, "%s", path);

	void *census = mmap(NULL, sizeof(struct census), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
	if (census == MAP_FAILED)
		err(EXIT_FAILURE, "%s", path);
	return census;
}

void census_start(const char *path)
{
	counting = map(path, O_CREAT);
	for (size_t i = 0; bp_kill_point_name(i); i++)
		census_find(counting, bp_kill_point_name(i));
}

void census_stop(void)
{
	counting = NULL;
}

void census_collect(const char *path, struct census *census)
{
	struct census *mapped = map(path, 0);

	memcpy(census, mapped, sizeof(*census));
	munmap(mapped, sizeof(*mapped));
	unlink(path);
}

__attribute__((constructor)) static void start_from_environment(void)
{
	const char *path = getenv("BUFPOOL_KILL_CENSUS");

	if (path)
		census_start(path);
}
