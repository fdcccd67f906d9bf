#include "daemon/pool/lease-monitor.h"

#include <fcntl.h>

#include "daemon/runtime/loop.h"
#include "shm/region/lock.h"

#define FAILURE_PAUSE_US 50000U

/* Set before the first thread starts. The threads share nothing else, so none is ever joined. */
static int watched_fd;
static int reports[2];

int bp_lease_monitor_init(int region_fd)
{
	watched_fd = region_fd;
	if (pipe2(reports, O_CLOEXEC) < 0 || fcntl(reports[0], F_SETFL, O_NONBLOCK) < 0)
		return bp_errno();
	return reports[0];
}

static void *report_after(int (*await)(int fd, uint32_t token), uint32_t token)
{
	/*
	 * The loop will find the lease held and watch it anew; the pause keeps that from spinning.
	 */
	if (await(watched_fd, token) < 0)
		usleep(FAILURE_PAUSE_US);
	(void)!TEMP_FAILURE_RETRY(write(reports[1], &token, sizeof(token)));
	return NULL;
}

static void *await_end(void *token)
{
	return report_after(bp_lease_await_end, (uint32_t)(uintptr_t)token);
}

static void *await_process_end(void *token)
{
	return report_after(bp_lease_await_process_end, (uint32_t)(uintptr_t)token);
}

int bp_lease_monitor_start(uint32_t token, enum bp_lease_state state)
{
	return bp_thread_spawn(state == BP_LEASE_MARKED ? await_process_end : await_end,
			       (void *)(uintptr_t)token);
}

uint32_t bp_lease_monitor_next(void)
{
	uint32_t token;

	return read(reports[0], &token, sizeof(token)) == sizeof(token) ? token : 0;
}

struct span {
	off_t start, end;
};

/* The kernel names any one lock in a span, which leaves a span on either side to ask about. */
int bp_lease_monitor_scan(void (*found)(void *context, uint32_t token), void *context)
{
	struct span spans[2 * BP_CLIENT_SLOTS] = { { 1, (off_t)BP_TOKEN_MASK + 1 } };

	for (size_t n_spans = 1; n_spans > 0;) {
		const struct span span = spans[--n_spans];
		struct flock lock = {
			.l_type = F_WRLCK,
			.l_whence = SEEK_SET,
			.l_start = span.start,
			.l_len = span.end - span.start,
		};

		if (lock.l_len <= 0)
			continue;
		if (fcntl(watched_fd, F_OFD_GETLK, &lock) < 0)
			return bp_errno();
		if (lock.l_type == F_UNLCK)
			continue;
		if (n_spans + 2 > BP_ARRAY_SIZE(spans))
			return -ENOLCK;

		if (lock.l_type == F_RDLCK && lock.l_len == 1)
			found(context, (uint32_t)lock.l_start);
		spans[n_spans++] = (struct span){ span.start, lock.l_start };
		if (lock.l_len > 0 && lock.l_len < span.end - lock.l_start)
			spans[n_spans++] = (struct span){ lock.l_start + lock.l_len, span.end };
	}
	return 0;
}
