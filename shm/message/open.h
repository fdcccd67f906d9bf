/* Creating destinations and opening endpoints, as destination.h describes. */
#pragma once

#include "shm/message/destination.h"

struct bp_open_request {
	const char *name;
	enum bp_stored_role role;
	bool may_create, may_exist, temporary;
	uint32_t capacity;
	/* The destination's settings; 0 or NULL leaves a setting as it is. */
	uint32_t history, max_deliveries;
	uint64_t max_bytes;
	const char *dead_letter;
	/* For subscribers only. `backlog` is 0 for a lossless subscriber. */
	uint32_t overflow, backlog, replay;
	const char *durable; /* the name of a durable subscription, or NULL */
	uint32_t away_ms;
	/* For workers, and the second for receivers too. */
	uint32_t deadline_ms;
	bool skips_abandoned;
};

int bp_member_open(struct bp_member *member, struct bp_region *region,
		   const struct bp_open_request *request);

/*
 * Finds a channel's dead-letter channel, and creates it again if it has been removed. Never waits:
 * false if that needs the table lock, and the lock is busy.
 */
bool bp_dead_letter_find(const struct bp_channel_view *channel, struct bp_channel_view *found);

/*
 * Populates some entries of a backing file in advance, so that existing channels and topics can
 * still be opened once the file system is full. If it is full already, fewer are populated.
 */
void bp_members_reserve(const struct bp_region *region);
