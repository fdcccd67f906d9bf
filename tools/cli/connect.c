#include "client/core/pool.h"
#include "tools/cli/cli.h"

static const char *cause(int error)
{
	switch (error) {
	case -ENOENT:
		return "there is no such socket; start bufpoold, or use bufpool run";
	case -ECONNREFUSED:
		return "no daemon is listening there";
	case -EACCES:
		return "permission denied; bufpool doctor says why";
	case -ENAMETOOLONG:
		return "the path is too long for a Unix socket";
	case -EINVAL:
		return getenv("BUFPOOL_LEAKS") ? "$BUFPOOL_LEAKS must be off, sampled or full"
					       : bp_strerror(error);
	default:
		return bp_strerror(error);
	}
}

bp_pool *bp_cli_connect(const struct bp_cli *cli)
{
	bp_pool *pool = NULL;
	const int r = bp_connect(cli->socket, &pool);

	if (r < 0)
		bp_cli_fail("cannot connect to %s: %s", cli->socket, cause(r));
	return pool;
}

bp_pool *bp_cli_connect_settled(const struct bp_cli *cli)
{
	bp_pool *pool = bp_cli_connect(cli);

	/* If the daemon has gone since, the region is still worth looking at. */
	if (pool)
		(void)bp_pool_settle(pool);
	return pool;
}

void bp_cli_closep(bp_pool **pool)
{
	bp_close(*pool);
}
