/* Creating destinations and opening endpoints, as destination.h describes. */
#pragma once

#include "shm/message/destination.h"

struct bp_open_request {
	const char *name;
	enum bp_stored_role role;
	bool may_create, may_exist, temporary;
	uint32_t capacity;
	/* Settings, of which 0 and NULL change nothing. */
	uint32_t history, max_deliveries;
	uint64_t max_bytes;
	const char *dead_letter;
	/* A subscriber's. The backlog is 0 for a lossless one. */
	uint32_t overflow, backlog, replay;
};

int bp_member_open(struct bp_member *member, struct bp_region *region,
		   const struct bp_open_request *request);

/* The dead-letter channel of a channel, made again if it has been removed. Never waits. */
bool bp_dead_letter_find(const struct bp_channel_view *channel, struct bp_channel_view *found);

/*
 * Takes room in a backing file, as far as there is any, so that the channels and topics that exist
 * can still be opened once the file system is full.
 */
void bp_members_reserve(const struct bp_region *region);
