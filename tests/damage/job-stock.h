/* Stock for the tables of timers, subscriptions, returned jobs and parts. */
#pragma once

#include "tests/harness/parcels.h"

/* Parcels, of which the first three are delayed for an hour and the rest are queued. */
#define STOCK_PARCELS "parcels"
/* More returned jobs than there are hints for. */
#define STOCK_RETURNED "returned"
/* A topic with parcels that a durable subscription has yet to read. */
#define STOCK_FEED "feed"
#define STOCK_SUBSCRIPTION "reader"

/* Adds those to a pool. The connection is left holding nothing. */
void job_stock_fill(bp_pool *pool);

/* What only a living client can have. */
struct job_stock_hands {
	bp_endpoint *worker, *caller;
	struct bp_msg in_hand, overdue; /* the first has an hour left */
	uint64_t request; /* it has been returned with a reason */
};

struct job_stock_hands job_stock_take(bp_pool *pool);
