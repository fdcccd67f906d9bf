#include "tests/damage/job-stock.h"

#include "shm/message/tables.h"

#define HOUR_MS 3600000U
#define N_PARCELS 8U

static void send_parcels(bp_pool *pool, bp_endpoint *endpoint)
{
	for (uint64_t number = 1; number <= N_PARCELS; number++)
		test_ok(parcel_put(pool, endpoint, number));
	bp_endpoint_close(endpoint);
}

static void retry(bp_endpoint *worker, struct bp_retry_options options)
{
	test_ok(bp_job_retry(worker, take(worker).job, &options, sizeof(options)));
}

void job_stock_fill(bp_pool *pool)
{
	bp_endpoint *worker = OPEN(pool, STOCK_PARCELS, BP_WORKER, .deadline_ms = HOUR_MS);

	send_parcels(pool, OPEN(pool, STOCK_PARCELS, BP_SENDER));
	for (unsigned i = 0; i < 3; i++)
		retry(worker, (struct bp_retry_options){ .delay_ms = HOUR_MS });
	bp_endpoint_close(worker);

	bp_endpoint *sender = OPEN(pool, STOCK_RETURNED, BP_SENDER);
	for (unsigned i = 0; i < 2 * BP_RETURN_HINTS; i++) {
		struct bp_msg msg = make_msg(pool, 2 * (uint64_t)i);

		msg.deliveries = 1;
		test_ok(bp_endpoint_restore(sender, &msg, sizeof(msg)));
	}
	bp_endpoint_close(sender);

	test_ok(TRY_OPEN(pool, STOCK_FEED, BP_SUBSCRIBER, .durable = STOCK_SUBSCRIPTION));
	send_parcels(pool, OPEN(pool, STOCK_FEED, BP_PUBLISHER));
}

struct job_stock_hands job_stock_take(bp_pool *pool)
{
	bp_endpoint *server = OPEN(pool, "calls", BP_WORKER);
	const struct bp_msg request = make_msg(pool, 1);
	struct job_stock_hands hands = {
		.worker = OPEN(pool, STOCK_PARCELS, BP_WORKER, .deadline_ms = HOUR_MS),
		.caller = OPEN(pool, "calls", BP_CALLER),
	};

	hands.in_hand = take(hands.worker);
	hands.overdue = take(hands.worker);
	test_ok(bp_job_extend(hands.worker, hands.overdue.job, 1));
	test_eventually(describe(pool, STOCK_PARCELS).openers[0].n_overdue == 1);

	test_ok(bp_request_send(hands.caller, &request, sizeof(request), &hands.request, 0));
	retry(server, (struct bp_retry_options){ .reason = "busy" });
	bp_endpoint_close(server);
	return hands;
}
