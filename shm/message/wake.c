#include "shm/message/wake.h"

#include "shm/region/capabilities.h"

bool bp_channel_has_old_opener(const struct bp_region *region, const struct bp_channel_entry *entry)
{
	if (bp_clients_all_have(region, BP_CAP_EXTENSION))
		return false;
	if (!bp_daemon_has(region, BP_CAP_EXTENSION))
		return true;
	bp_bits_foreach(slot, entry->openers, BP_CLIENT_SLOTS)
		if (!bp_client_has(region, slot, BP_CAP_EXTENSION))
			return true;
	return false;
}

void bp_wake_slow(const struct bp_region *region, struct bp_channel_entry *entry,
		  enum bp_queue_event event, size_t n)
{
	/*
	 * If a sender has the turn (wake.h) and sleeps, wake only that one. It wakes the next
	 * sender once it has sent.
	 */
	if (event == BP_QUEUE_ROOM && atomic_load(&entry->turn.sender) &&
	    bp_sleepers_wake_some(&entry->turn.sleepers, INT_MAX) > 0)
		return;
	if (n > INT_MAX || bp_channel_has_old_opener(region, entry))
		n = INT_MAX;
	bp_sleepers_wake_some(&entry->sleepers[event], (int)n);

	/*
	 * A sender may have taken the turn since the check above, so wake it too. It gets later
	 * wake-ups only while the BP_SLEEPING flag in `sleepers[event]` is set, and the call above
	 * may have cleared that flag.
	 */
	if (event == BP_QUEUE_ROOM)
		bp_sleepers_wake(&entry->turn.sleepers);
}
