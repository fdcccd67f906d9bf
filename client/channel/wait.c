#include "client/channel/wait.h"

#include "client/uplink/uplink.h"
#include "shm/region/capabilities.h"
#include "shm/region/lease.h"

/* A sleep and its wake-up cost tens of microseconds, so spinning for longer never pays. */
#define SPIN_NS_MIN 1000U
#define SPIN_NS_MAX 64000U
/* Two peers that both sleep answer each other too late for a short spin; a long one ends that. */
#define FAILURES_PER_LONG_SPIN 64U

/* Below this, losing a place to another sender is ordinary contention, and turns would be slow. */
#define TURN_AFTER_NS BP_NS_PER_MS
/* A holder of the turn that has been woken and has not answered in this time is stopped or dead. */
#define TURN_ANSWER_NS (20 * BP_NS_PER_MS)

#define REPLACED_INTERVAL_NS (500 * BP_NS_PER_MS)

/* Looking at a full ring takes cache lines from the receiver, so senders look less often. */
static const unsigned pauses_between_looks[] = { [BP_QUEUE_MESSAGE] = 1, [BP_QUEUE_ROOM] = 64 };

static bool is_ready(const struct bp_wait *wait)
{
	return wait->is_ready(wait->object, wait->detail);
}

/* Spins for longer while that succeeds, and for less while it does not, as on a busy machine. */
static bool spin(const struct bp_wait *wait)
{
	const unsigned n_pauses = pauses_between_looks[wait->event];
	const uint32_t last_ns = bp_load_relaxed(&wait->spin->usual_ns);
	const uint32_t usual_ns = BP_MAX(last_ns, SPIN_NS_MIN);
	const uint32_t n_failures = bp_load_relaxed(&wait->spin->n_failures) + 1;
	const uint32_t spin_ns = n_failures % FAILURES_PER_LONG_SPIN ? usual_ns : SPIN_NS_MAX;

	do {
		for (unsigned n = 0; n < 16; n += n_pauses) {
			for (unsigned i = 0; i < n_pauses; i++)
				bp_cpu_relax();
			if (!is_ready(wait))
				continue;
			if (usual_ns < SPIN_NS_MAX)
				bp_store_relaxed(&wait->spin->usual_ns, 2 * usual_ns);
			return true;
		}
	} while (bp_now_ns() - wait->start_ns < spin_ns);
	bp_store_relaxed(&wait->spin->usual_ns, usual_ns / 2);
	bp_store_relaxed(&wait->spin->n_failures, n_failures);
	return false;
}

bool bp_pool_has_daemon(bp_pool *pool)
{
	const uint32_t token = atomic_load(&pool->region.clients[BP_DAEMON_SLOT].token);
	int fd;

	return bp_pool_lease_fd(pool, &fd) == 0 && bp_lease_held(fd, token) != 0;
}

bool bp_pool_check_replaced(bp_pool *pool)
{
	const uint64_t now_ns = bp_now_ns(), due_ns = atomic_load(&pool->replaced_due_ns);

	if (now_ns >= due_ns &&
	    bp_cas(&pool->replaced_due_ns, due_ns, now_ns + REPLACED_INTERVAL_NS))
		/* While this region's daemon lives, there is no need to ask at the socket. */
		pool->replaced = bp_pool_has_daemon(pool)
					 ? !bp_extension_is_served(&pool->region)
					 : bp_uplink_probe(pool->link, BP_UPLINK_QUICK) == -EREMCHG;
	return pool->replaced;
}

/* The value of the turn if another sender holds it, else 0. */
static uint32_t others_turn(const struct bp_wait *wait)
{
	const uint32_t holder =
		wait->event == BP_QUEUE_ROOM ? atomic_load(&wait->queue->entry->turn.holder) : 0;

	return holder == wait->turn ? 0 : holder;
}

/* A holder changes the turn's value each time that it is woken, to show that it is there. */
static void take_or_renew_turn(struct bp_wait *wait, uint64_t now_ns)
{
	struct bp_channel_entry *entry = wait->queue->entry;
	uint32_t next = wait->turn ? wait->turn + 2 : (uint32_t)now_ns | 1;

	if (!wait->turn && (!wait->has_slept || now_ns - wait->start_ns < TURN_AFTER_NS ||
			    atomic_load(&entry->turn.holder)))
		return;
	/* A receiver of 0.1 would not wake the holder. */
	if (bp_channel_has_old_opener(&wait->pool->region, entry))
		next = 0;
	wait->turn = bp_cas32(&entry->turn.holder, wait->turn, next) ? next : 0;
	BP_KILL_POINT("message.turn_taken");
}

/* There is room, but it is another's turn. How long to sleep; 0 once the turn has been ended. */
static uint64_t stand_back(struct bp_wait *wait, uint32_t holder, uint64_t now_ns)
{
	struct bp_turn *turn = &wait->queue->entry->turn;

	if (holder != wait->others_turn) {
		wait->others_turn = holder;
		wait->others_turn_ns = now_ns;
		bp_sleepers_wake(&turn->sleepers);
	}
	if (now_ns - wait->others_turn_ns < TURN_ANSWER_NS)
		return wait->others_turn_ns + TURN_ANSWER_NS - now_ns;
	bp_cas32(&turn->holder, holder, 0);
	return 0;
}

static int reason_to_stop(const struct bp_wait *wait, uint64_t now_ns)
{
	if (bp_is_interrupted(wait->pool) || (wait->interrupted && *wait->interrupted))
		return -EINTR;
	if (wait->interrupted && wait->pool->replaced)
		return -EREMCHG;
	return now_ns >= wait->deadline_ns ? -ETIMEDOUT : 0;
}

/* Sleeps once, unless the event has come. Whether the caller should try now. */
static bool sleep_once(struct bp_wait *wait, uint64_t now_ns)
{
	struct bp_channel_entry *entry = wait->queue->entry;
	_Atomic uint32_t *word = wait->sleepers ? wait->sleepers : &entry->sleepers[wait->event];
	uint64_t slice_ns = BP_SLEEP_SLICE_NS;

	if (wait->event == BP_QUEUE_ROOM)
		take_or_renew_turn(wait, now_ns);

	/* Receivers look only at the common word, so the holder announces itself on both. */
	uint32_t announced = bp_sleepers_announce(word);
	if (wait->turn) {
		word = &entry->turn.sleepers;
		announced = bp_sleepers_announce(word);
	}
	BP_KILL_POINT("sleep.announced");
	if (is_ready(wait)) {
		const uint32_t holder = others_turn(wait);

		slice_ns = holder && !bp_queue_removed(wait->queue)
				   ? stand_back(wait, holder, now_ns)
				   : 0;
		if (slice_ns == 0)
			return true;
	}

	/* Signals, or messages that others take, may keep every sleep from timing out. */
	if (wait->interrupted && now_ns - wait->start_ns >= BP_SLEEP_SLICE_NS) {
		bp_pool_check_replaced(wait->pool);
		now_ns = bp_now_ns();
	}
	if (reason_to_stop(wait, now_ns) < 0)
		return false;

	const int r = bp_interruptible_wait(wait->pool, word, announced,
					    BP_MIN(slice_ns, wait->deadline_ns - now_ns));
	BP_KILL_POINT("message.woken");
	wait->has_slept = true;
	if (r == -ETIMEDOUT && wait->interrupted)
		bp_pool_check_replaced(wait->pool);
	if (r == -EINTR && wait->ends_on_signal)
		wait->verdict = -EINTR;
	return wait->verdict < 0 || !others_turn(wait);
}

int bp_wait(struct bp_wait *wait)
{
	uint64_t now_ns = bp_now_ns();

	if (wait->verdict < 0)
		return wait->verdict;
	if (!wait->start_ns) {
		wait->start_ns = now_ns;
		wait->deadline_ns = wait->timeout_ms < 0
					    ? BP_FOR_EVER
					    : now_ns + (uint64_t)wait->timeout_ms * BP_NS_PER_MS;
		if (!others_turn(wait) && spin(wait))
			return 0;
	}

	/* A wait that ends gets one last try, out of turn, so that it fails only if it must. */
	while ((wait->verdict = reason_to_stop(wait, now_ns)) == 0 && !sleep_once(wait, now_ns))
		now_ns = bp_now_ns();
	return 0;
}

void bp_wait_end(struct bp_wait *wait, int result)
{
	if (wait->turn)
		bp_cas32(&wait->queue->entry->turn.holder, wait->turn, 0);

	/* One receive can make room for several senders, if the limit is on bytes. */
	if (wait->has_slept && !wait->sleepers && (result < 0 || wait->event == BP_QUEUE_ROOM) &&
	    bp_has_sleepers(wait->queue, wait->event) && wait->is_ready(wait->object, 0))
		bp_wake(wait->queue, wait->event, 1);
}
