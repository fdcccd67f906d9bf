/*
 * Holds a buffer and closes all its descriptors. The buffer must stay its own, and must come back
 * when the connection ends in the way that the argument names: close, exit or exec.
 */
#include <bufpool.h>
#include <err.h>
#include <stdint.h>
#include <string.h>
#include <unistd.h>

/* Connecting and closing make the daemon sweep whoever it takes for dead. */
static uint64_t count_live(void)
{
	struct bp_stats stats = { 0 };
	bp_pool *pool = NULL;

	for (int i = 0; i < 2; i++) {
		if (bp_connect(NULL, &pool) || bp_get_stats(pool, &stats, sizeof(stats)))
			errx(1, "cannot count the buffers");
		bp_close(pool);
	}
	return stats.live_buffers;
}

int main(int argc, char **argv)
{
	struct bp_buf buf;
	bp_pool *pool;

	if (argc == 1)
		return count_live() != 0;
	if (bp_connect(NULL, &pool) || bp_alloc(pool, 100, &buf))
		errx(1, "cannot allocate");
	closefrom(STDERR_FILENO + 1);
	if (count_live() != 1 || bp_lookup(pool, buf.handle, &buf))
		errx(1, "a living client was swept");

	if (strcmp(argv[1], "exec") == 0)
		return execv(argv[0], (char *[]){ argv[0], NULL });
	if (strcmp(argv[1], "close") == 0) {
		bp_close(pool);
		return count_live() != 0;
	}
	return 0;
}
