/*
 * Durable subscriptions. One is a subscriber's endpoint that stays a member of its topic when its
 * process leaves: only its token changes, to BP_TOKEN_AWAY. Whoever truncates the topic therefore
 * goes on respecting its cursor, and an older client needs to know nothing of it.
 *
 *   create   write the subscription's entry, and then join the topic like any subscriber
 *   leave    store the time, and then BP_TOKEN_AWAY; a sweep does this for a dead client
 *   resume   under the table lock, replace BP_TOKEN_AWAY with the client's token
 *   remove   resume, void the subscription's entry, and leave like any subscriber
 *
 * A death before the entry is voided leaves the subscription away, and a later one removes it.
 *
 * The cursor in the endpoint's entry passes a message only when the subscriber asks for the next,
 * or closes. So a process that is killed while it handles a message gets that message again.
 */
#pragma once

#include "shm/message/destination.h"
#include "shm/message/job-tables.h"

/* The subscription of an endpoint, or NULL if it is not durable. */
struct bp_subscription *bp_durable_at(const struct bp_region *region, uint32_t endpoint);

/* The endpoint that holds a topic's subscription of this name, or -ENOENT. */
int bp_durable_find_locked(const struct bp_destination *topic, const char *name);

/* Writes the subscription of an endpoint that is about to get this id. */
int bp_durable_create_locked(const struct bp_region *region, uint32_t endpoint, uint64_t id,
			     const char *name, uint32_t away_ms);

/* Makes a subscription this client's; false unless it is away. */
bool bp_durable_resume_locked(const struct bp_region *region, uint32_t endpoint);

/* Makes a subscription an ordinary subscriber of this client's; false unless it is away. */
bool bp_durable_end_locked(const struct bp_region *region, uint32_t endpoint);

/* Marks an endpoint's subscription as away; false if the endpoint is not durable. */
bool bp_durable_leave(const struct bp_region *region, uint32_t endpoint);

/* Whether a subscription has been away for so long that publishers no longer wait for it. */
bool bp_durable_is_given_up(const struct bp_region *region, uint32_t endpoint);
