#include "daemon/pool/crowd.h"

#include <sys/ioctl.h>

/* Requests that are further apart than this are no crowd. */
#define QUIET_NS BP_NS_PER_S
/* The stock grows by a chunk for each sign of rivalry, up to so many bytes. */
#define STOCK_BYTES (256 * BP_MIB)
#define STOCK_CHUNKS_MAX 64U
/* One request adds this much to it, or one chunk, so that the next is not kept waiting. */
#define STEP_BYTES (4 * BP_MIB)

/* A client sends a second request only when it has given up waiting for the first. */
static bool has_next_request(int socket_fd)
{
	int n_bytes = 0;

	return ioctl(socket_fd, FIONREAD, &n_bytes) == 0 && n_bytes > 0;
}

void bp_crowd_provide(struct bp_crowd *crowd, struct bp_committer *committer, uint32_t token,
		      int socket_fd)
{
	const uint64_t chunk_bytes = bp_chunk_bytes(committer->region), now_ns = bp_now_ns();
	const unsigned n_most = (unsigned)BP_MIN(STOCK_BYTES / chunk_bytes + 1, STOCK_CHUNKS_MAX);

	if (now_ns - crowd->asked_ns > QUIET_NS)
		crowd->n_rivalries = 0;
	else if (token != crowd->token)
		crowd->n_rivalries = BP_MIN(crowd->n_rivalries + 1, n_most);
	/* The daemon has been slow, so the client's threads have queued up and will ask at once. */
	if (has_next_request(socket_fd))
		crowd->n_rivalries = n_most;
	crowd->asked_ns = now_ns;
	crowd->token = token;

	for (uint64_t bytes = 0; bytes < STEP_BYTES; bytes += chunk_bytes)
		if (!bp_committer_stock(committer, crowd->n_rivalries))
			return;
}
