/* What jobs.c and jobs-daemon.c share. $BUFPOOL_TEST_OLD_PEER is old/job-peer.c. */
#pragma once

#include <signal.h>

#include "tests/compat/service.h"
#include "tests/harness/parcels.h"

#define HOUR_MS 3600000U

/* Numbers of parcels. Neither has a header of its own, which 0.1 would lose. */
#define BUF_AND_PARTS 6U
#define ONLY_PARTS 14U
/* The buffers of either: its own or its carrier, and two for its three parts. */
#define PARCEL_BUFFERS 3U

#define NEEDS_ENDPOINTS() \
	do { \
		if (service_old_is("0.1")) \
			test_skip("release 0.1 has no endpoints"); \
	} while (0)

static inline bp_pool *start(struct service *service, enum service_daemon which)
{
	test_true(service_start(service, which));
	return test_connect(service->daemon);
}

static inline pid_t await_stop(pid_t pid)
{
	test_true(test_await_stop(pid));
	return pid;
}

static inline pid_t go_on(pid_t pid)
{
	test_ok(kill(pid, SIGCONT));
	return pid;
}

static inline int retry(bp_endpoint *worker, uint64_t job, struct bp_retry_options options)
{
	return bp_job_retry(worker, job, &options, sizeof(options));
}

static inline void delay_next(bp_endpoint *worker, uint32_t delay_ms)
{
	test_ok(retry(worker, take(worker).job, (struct bp_retry_options){ .delay_ms = delay_ms }));
}

static inline void conclude(const struct service *service, bp_pool *pool)
{
	test_await_live(pool, 0);
	test_check(service->daemon);
	bp_close(pool);
}

static inline bp_endpoint *subscribe(bp_pool *pool)
{
	return OPEN(pool, "t", BP_SUBSCRIBER, .capacity = 4, .durable = "d", .away_ms = UINT32_MAX);
}

/* Leaves a job that is delayed for `delay_ms`, a queued parcel, and one for a subscription. */
static inline void leave_messages(bp_pool *pool, uint32_t delay_ms)
{
	bp_endpoint *worker = OPEN(pool, "c", BP_WORKER), *sender = OPEN(pool, "c", BP_SENDER);

	test_ok(parcel_put(pool, sender, BUF_AND_PARTS + 1));
	delay_next(worker, delay_ms);
	test_ok(parcel_put(pool, OPEN(pool, "d", BP_SENDER), ONLY_PARTS));
	bp_endpoint_close(subscribe(pool));
	test_ok(parcel_put(pool, OPEN(pool, "t", BP_PUBLISHER), BUF_AND_PARTS));
	bp_close(pool);
}
