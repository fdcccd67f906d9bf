#include "tools/cli/cause.h"

#include <sys/resource.h>

#include "shm/region/shape.h"
#include "tools/cli/cli.h"

static int count_name(void *n, const char *name, bp_handle handle, size_t size)
{
	(void)name;
	(void)handle;
	(void)size;
	++*(unsigned *)n;
	return 0;
}

const char *bp_cli_name_error(bp_pool *pool, int error)
{
	static char text[64];
	unsigned n = 0;

	if (error != -ENOSPC || bp_name_list(pool, count_name, &n) < 0 || n < BP_NAMES_MAX)
		return bp_strerror(error);
	snprintf(text, sizeof(text), "the table of names is full, with %u of them", n);
	return text;
}

const char *bp_cli_address_space_error(void)
{
	static char text[160];
	struct rlimit limit;

	if (getrlimit(RLIMIT_AS, &limit) < 0 || limit.rlim_cur == RLIM_INFINITY)
		return bp_strerror(-EADDRNOTAVAIL);
	snprintf(
		text, sizeof(text),
		"the pool's region does not fit the address space limit of %s (ulimit -v, LimitAS=)",
		BP_TEXT_SIZE(limit.rlim_cur));
	return text;
}
