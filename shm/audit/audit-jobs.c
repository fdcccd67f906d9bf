#include <inttypes.h>

#include "shm/audit/auditor.h"
#include "shm/message/durable.h"
#include "shm/message/returned-index.h"
#include "shm/message/returned.h"
#include "shm/message/timer.h"
#include "shm/share/parts.h"
#include "shm/share/walk.h"

/* The ids of the state words that the timers of one kind are for, in order. */
struct timed_words {
	uint64_t *ids;
	size_t n;
};

struct pass {
	struct bp_auditor *auditor;
	struct timed_words timed[BP_TIMER_KINDS];
};

static const char *timer_fault(const struct bp_region *region, enum bp_timer_kind kind,
			       uint64_t state)
{
	const enum bp_timer_phase phase = bp_timer_phase(state);

	if (phase == BP_TIMER_FREE || (phase >= BP_TIMER_PREPARING) != (kind == BP_DELAY_TIMERS) ||
	    bp_timer_endpoint(state) >= bp_endpoints_end(bp_message_tables(region)))
		return "its state is out of range";
	return NULL;
}

/* Checks the timers of one kind, and lists their words. Without memory, the list stays NULL. */
static void audit_timers(struct bp_auditor *auditor, enum bp_timer_kind kind,
			 struct timed_words *timed)
{
	const uint32_t end = bp_timers_end(auditor->region, kind);

	timed->ids = calloc(end + 1, sizeof(*timed->ids));
	for (uint32_t i = 0; i < end; i++) {
		const struct bp_timer_entry *timer = bp_timer_at(auditor->region, kind, i);
		const uint64_t state = atomic_load(&timer->state);
		const char *fault = state ? timer_fault(auditor->region, kind, state) : NULL;

		if (fault)
			bp_auditor_fault(auditor, "%s timer %u (%016" PRIx64 "): %s",
					 kind == BP_DELAY_TIMERS ? "delay" : "deadline", i, state,
					 fault);
		if (state && timed->ids)
			timed->ids[timed->n++] = atomic_load(&timer->word) - 1;
	}
	if (timed->ids)
		qsort(timed->ids, timed->n, sizeof(*timed->ids), bp_compare_u64);
}

static bool has_timer(const struct timed_words *timed, bp_word_id word_id)
{
	return !timed->ids ||
	       bsearch(&word_id, timed->ids, timed->n, sizeof(word_id), bp_compare_u64);
}

static bool has_hint(const struct bp_channel_view *channel, bp_word_id word_id)
{
	for (unsigned i = 0; i < BP_RETURN_HINTS; i++) {
		const uint64_t hint = atomic_load(&channel->base.state->hints[i]);

		if (hint && (hint & BP_WORD_ID_MASK) == word_id)
			return true;
	}
	return false;
}

static const char *returned_fault(const struct pass *pass, const struct bp_visited_word *visited)
{
	struct bp_region *region = pass->auditor->region;
	const uint32_t number = bp_returned_channel(visited->word);
	struct bp_channel_view channel;

	if (visited->word & BP_RETURNED_DELAYED)
		return has_timer(&pass->timed[BP_DELAY_TIMERS], visited->word_id)
			       ? NULL
			       : "is delayed, but has no timer";
	if (pass->auditor->tolerant || !bp_returned_index_is_complete(region) ||
	    !bp_channel_view_init(&channel, region, number) ||
	    bp_returned_index_reaches(region, number, visited->word_id) ||
	    has_hint(&channel, visited->word_id))
		return NULL;
	return "is returned, but has no hint and is not in the index";
}

static const char *job_fault(const struct pass *pass, const struct bp_visited_word *visited)
{
	const struct bp_region *region = pass->auditor->region;
	const struct bp_message_tables *tables = bp_message_tables(region);
	const uint32_t number = bp_job_endpoint(visited->word);

	if (number >= bp_endpoints_end(tables) ||
	    bp_endpoint_is_orphan(&tables->endpoints[number]) ||
	    !bp_endpoint_has_deadline(region, &tables->endpoints[number]) ||
	    has_timer(&pass->timed[BP_DEADLINE_TIMERS], visited->word_id))
		return NULL;
	return "is a job with a deadline, but has no timer";
}

static const char *kept_fault(const struct bp_region *region, const struct bp_visited_word *visited)
{
	const uint32_t number = (uint32_t)visited->word & (BP_TIMERS_MAX - 1);
	const struct bp_client *holder = &region->clients[bp_word_client_slot(visited->word)];

	/* A dead worker's reference outlasts its timer while the kernel uses the buffer. */
	if (atomic_load(&holder->flags) & BP_CLIENT_LINGERS ||
	    (number < bp_timers_end(region, BP_DEADLINE_TIMERS) &&
	     bp_handle_index(
		     atomic_load(&bp_timer_at(region, BP_DEADLINE_TIMERS, number)->kept_handle)) ==
		     visited->index))
		return NULL;
	return "is kept for a late worker, but has no timer";
}

static const char *word_fault(const struct pass *pass, const struct bp_visited_word *visited)
{
	const struct bp_region *region = pass->auditor->region;

	if (bp_word_is_part(visited->word)) {
		const struct bp_part_entry *entry = bp_part_at(region, bp_word_part(visited->word));

		return entry && atomic_load(&entry->carrier) &&
				       atomic_load(&entry->word_id) == visited->word_id
			       ? NULL
			       : "is a part of no message";
	}
	if (bp_word_is_kept(visited->word))
		return kept_fault(region, visited);
	if (bp_word_is_returned(visited->word))
		return returned_fault(pass, visited);
	return bp_word_is_job(visited->word) ? job_fault(pass, visited) : NULL;
}

static void audit_word(void *context, const struct bp_visited_word *visited)
{
	const struct pass *pass = context;
	const struct bp_region *region = pass->auditor->region;
	const char *fault = word_fault(pass, visited);

	/*
	 * The timers were listed before the walk, so a word that changes often lacks its timer in
	 * many passes. The generation and the note keep those from looking like one lasting fault.
	 */
	if (fault && bp_record_exists(region, visited->index))
		bp_auditor_fault(pass->auditor,
				 "word %" PRIx64 " (record %016" PRIx64 ", note %" PRIx64 "): %s",
				 visited->word_id,
				 atomic_load(&region->records[visited->index].word),
				 bp_word_use(visited->word) != BP_USE_NONE &&
						 !bp_word_is_in_envelope(visited->word) &&
						 visited->word & BP_JOB_NOTED
					 ? atomic_load(&bp_word_aux(region, visited->word_id)->note)
					 : 0,
				 fault);
}

/* Whether the list that starts at this entry has as many parts as it says, each with its buffer. */
static bool list_is_whole(const struct bp_region *region, uint32_t number, uint64_t carrier)
{
	const struct bp_part_entry *entry = bp_part_at(region, number);
	struct bp_staged held;

	for (uint32_t n = bp_load_bounded(&entry->n_parts, BP_PART_ENTRIES_MAX); n > 0; n--) {
		entry = bp_part_at(region, number);
		if (!entry || atomic_load(&entry->carrier) != carrier ||
		    !bp_part_find_word(region, number, &held) ||
		    bp_word_handle(region, &held) != atomic_load(&entry->handle))
			return false;
		number = atomic_load(&entry->next);
	}
	return number == BP_NO_PART;
}

static void audit_parts(struct bp_auditor *auditor)
{
	const struct bp_region *region = auditor->region;
	const struct bp_part_entry *entry;

	for (uint32_t i = 0; (entry = bp_part_at(region, i)); i++) {
		const uint64_t carrier = atomic_load(&entry->carrier);

		/* A carrier that has been freed, or is getting or losing its parts, has no mark. */
		if (carrier >= BP_CLIENT_SLOTS && atomic_load(&entry->n_parts) > 0 &&
		    bp_ref_check(region, carrier) != -ESTALE &&
		    bp_parts_count(region, carrier) > 0 && !list_is_whole(region, i, carrier))
			bp_auditor_fault(auditor,
					 "buffer %016" PRIx64 ": has lost some of its parts",
					 carrier);
	}
}

static void audit_subscriptions(struct bp_auditor *auditor)
{
	const struct bp_message_tables *tables = bp_message_tables(auditor->region);

	for (uint32_t i = 0; i < bp_endpoints_end(tables); i++) {
		const struct bp_endpoint_entry *entry = &tables->endpoints[i];

		if (atomic_load(&entry->token) == BP_TOKEN_AWAY &&
		    (atomic_load(&entry->role) != BP_ROLE_SUBSCRIBER ||
		     !bp_durable_at(auditor->region, i)))
			bp_auditor_fault(auditor,
					 "endpoint %u (id %" PRIu64
					 "): is away, but has no subscription",
					 i, atomic_load(&entry->id));
	}
}

void bp_audit_jobs(struct bp_auditor *auditor)
{
	struct pass pass = { .auditor = auditor };

	if (!bp_job_tables(auditor->region) || !bp_daemon_has(auditor->region, BP_CAP_JOBS))
		return;
	for (enum bp_timer_kind kind = 0; kind < BP_TIMER_KINDS; kind++)
		audit_timers(auditor, kind, &pass.timed[kind]);
	bp_walk(auditor->region, audit_word, &pass);
	for (enum bp_timer_kind kind = 0; kind < BP_TIMER_KINDS; kind++)
		free(pass.timed[kind].ids);
	audit_parts(auditor);
	audit_subscriptions(auditor);
}
