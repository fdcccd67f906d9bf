/*
 * The daemon's hold on the region and its memory: it keeps a spare chunk ready, lets what is idle
 * decay, and reports damage. With nothing to decay, no timer runs until a client rings the bell.
 */
#pragma once

#include "daemon/loop.h"
#include "daemon/storage.h"
#include "shm/manage/upkeep.h"

struct bp_keeper {
	struct bp_region region;
	struct bp_supply supply;
	struct bp_upkeep upkeep;
	const struct bp_storage *storage;
	const struct bp_config *config;
	sd_event_source *timer;
	sd_event_source *return_timer; /* runs while memory goes back, a slice at a time */
	int bell_fd; /* an eventfd, written by the thread that waits for the bell */
	uint32_t first_bell; /* where that thread starts to listen */
	uint64_t n_damages; /* the shared count, as far as it has been logged */
	const char *fault; /* what the last survey found */
};

/* Maps the region and takes the daemon's slot in it. These three log why they fail. */
int bp_keeper_open(struct bp_keeper *keeper, sd_event *event, const struct bp_storage *storage,
		   const struct bp_config *config);

/* Before the first sweep: counts the memory. `deserted` means that no client's lease is held. */
int bp_keeper_take_stock(struct bp_keeper *keeper, bool deserted);

/* After the dead have been swept: commits the first spare and starts to listen for the bell. */
int bp_keeper_start(struct bp_keeper *keeper, sd_event *event);

/* Puts the configuration's quota and decay time into force. */
void bp_keeper_configure(struct bp_keeper *keeper);

/* After anything that may have left memory to decay. */
void bp_keeper_stir(struct bp_keeper *keeper);

/* Restores an overwritten identity or quota, and logs damage that clients have met. A few loads. */
void bp_keeper_inspect(struct bp_keeper *keeper);

/* After every event: inspects, and sees to memory that is still on its way back. */
void bp_keeper_follow_up(struct bp_keeper *keeper);

/* Logs gross damage to the tables. Call it before work that would mend some without a word. */
void bp_keeper_survey(struct bp_keeper *keeper);
