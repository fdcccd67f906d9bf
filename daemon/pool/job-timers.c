#include "daemon/pool/job-timers.h"

#include <string.h>

#include "daemon/pool/peer.h"
#include "daemon/runtime/log.h"
#include "shm/message/expire.h"

/*
 * A run reads every timer. So after one, the daemon rests for this many times its duration, but
 * never for so long that a deadline would be missed by much.
 */
#define REST_PER_WORK 4U
#define REST_NS_MAX (40 * BP_NS_PER_MS)
/* A longer sleep is cut to this, so that the time cannot overflow. */
#define SLEEP_MS_MAX (UINT64_C(1) << 32)

static void log_expiry(struct bp_region *region, const struct bp_destination *channel,
		       unsigned client_slot, int error)
{
	struct bp_client_info worker = { 0 };
	char name[BP_NAME_BYTES];

	bp_client_read(region, client_slot, &worker);
	bp_text_load(name, channel->entry->name, sizeof(name));
	if (error == 0)
		bp_log_limited(LOG_NOTICE, "%s has missed a job's deadline on %s",
			       BP_PEER_NAME(&worker), BP_TEXT(name));
	else
		bp_log_limited(LOG_WARNING, "cannot take an overdue job on %s from %s: %s",
			       BP_TEXT(name), BP_PEER_NAME(&worker), strerror(-error));
}

static void schedule(struct bp_job_timers *timers, uint64_t delay_ns)
{
	const uint64_t now_ns = bp_now_ns();

	bp_timer_start(timers->timer, BP_MAX(now_ns + delay_ns, timers->rested_ns) - now_ns);
}

static int on_timer(sd_event_source *timer, uint64_t now_us, void *context)
{
	struct bp_job_timers *timers = context;
	const uint64_t start_ns = bp_now_ns();

	(void)timer;
	(void)now_us;
	timers->next_ms = bp_timers_run(timers->region, log_expiry);

	const uint64_t end_ns = bp_now_ns(), now_ms = bp_exact_ms();
	const uint64_t delay_ms = timers->next_ms > now_ms ? timers->next_ms - now_ms : 0;
	timers->rested_ns = end_ns + BP_MIN(REST_PER_WORK * (end_ns - start_ns), REST_NS_MAX);
	timers->is_called = false;
	if (timers->next_ms != UINT64_MAX)
		schedule(timers, BP_MIN(delay_ms, SLEEP_MS_MAX) * BP_NS_PER_MS);
	return 0;
}

void bp_job_timers_follow_up(struct bp_job_timers *timers)
{
	if (!timers->is_called && bp_timers_are_wanted(timers->region, timers->next_ms)) {
		timers->is_called = true;
		schedule(timers, 0);
	}
}

int bp_job_timers_open(struct bp_job_timers *timers, sd_event *event, struct bp_region *region)
{
	*timers = (struct bp_job_timers){ .region = region, .is_called = true };

	const int r = bp_timer_new_eager(event, &timers->timer, on_timer, timers);
	if (r >= 0)
		schedule(timers, 0);
	return r;
}
