#include "client/connect/connect.h"
#include "client/core/pool.h"
#include "tools/cli/cause.h"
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
	case -EADDRNOTAVAIL:
		return bp_cli_address_space_error();
	case -ENAMETOOLONG:
		return "the path is too long for a Unix socket";
	case -EINVAL:
		return getenv("BUFPOOL_LEAKS") ? "$BUFPOOL_LEAKS must be off, sampled or full"
					       : bp_strerror(error);
	default:
		return bp_strerror(error);
	}
}

static bp_pool *connect_with(const struct bp_cli *cli, int (*connect)(const char *, bp_pool **))
{
	bp_pool *pool = NULL;
	const int r = connect(cli->socket, &pool);

	if (r < 0)
		bp_cli_fail("cannot connect to %s: %s", cli->socket, cause(r));
	return pool;
}

bp_pool *bp_cli_connect(const struct bp_cli *cli)
{
	return connect_with(cli, bp_connect);
}

bp_pool *bp_cli_connect_settled(const struct bp_cli *cli)
{
	bp_pool *pool = connect_with(cli, bp_connect_observer);

	/* If the daemon has gone since, the region is still worth looking at. */
	if (pool)
		(void)bp_pool_settle(pool);
	return pool;
}

void bp_cli_closep(bp_pool **pool)
{
	bp_close(*pool);
}
