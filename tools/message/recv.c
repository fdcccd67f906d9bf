/*
 * bufpool recv and bufpool sub. They write straight from the pool, with no buffer in between, so
 * recv acknowledges only what the kernel has taken.
 */
#include <string.h>

#include "tools/cli/blocking.h"
#include "tools/message/consumer.h"

BP_COMMAND(
	recv, .operands = "CHANNEL", .min_operands = 1, .max_operands = 1,
	.summary = "write a channel's messages to standard output",
	.details = "A message is acknowledged once it is written, and until then is not lost.\n");

BP_COMMAND(sub, .operands = "TOPIC", .min_operands = 1, .max_operands = 1,
	   .summary = "write a topic's messages to standard output",
	   .details = "By default it misses nothing from now on, and publishers wait for it.\n");

struct printer {
	struct bp_consumer consumer;
	bool headers;
};

/* clang-format off */
#define PRINTER_INIT(role) \
	{ .consumer = { BP_PORT_INIT(role), BP_UNLIMITED, .is_filter = true, .handle = print } }

#define PRINTER_OPTIONS(printer) \
	BP_CONSUMER_OPTIONS((printer).consumer), \
	{ "headers", .help = "put its header and a tab before each message", \
	  .flag = &(printer).headers }
/* clang-format on */

static int write_all(const char *data, size_t size)
{
	return bp_blocking_write(STDOUT_FILENO, data, size) < 0 ? bp_consumer_fail_output(errno)
								: EXIT_SUCCESS;
}

static int write_header(const struct bp_msg *msg)
{
	char text[BP_TEXT_BYTES + 1];
	const int length = snprintf(text, sizeof(text), "%s\t", BP_TEXT(BP_HEADER_TEXT(msg)));

	return write_all(text, (size_t)length);
}

static int print(struct bp_consumer *consumer, const struct bp_msg *msg)
{
	const struct printer *printer = BP_CONTAINER_OF(consumer, struct printer, consumer);

	if (msg->n_missed > 0)
		bp_cli_fail("missed %" PRIu64 " message%s", BP_COUNTED(msg->n_missed));
	if ((printer->headers && write_header(msg)) || write_all(msg->buf.data, msg->buf.size))
		return EXIT_FAILURE;
	if (msg->job)
		return bp_consumer_acknowledge(consumer, msg);
	bp_release(consumer->port.pool, msg->buf.handle);
	return EXIT_SUCCESS;
}

int bp_cmd_recv(int argc, char **argv)
{
	struct printer printer = PRINTER_INIT(BP_WORKER);
	const struct bp_cli_option options[] = {
		PRINTER_OPTIONS(printer),
		BP_CHANNEL_OPTIONS(printer.consumer.port),
		{ 0 },
	};
	const struct bp_cli cli = bp_cli_parse(argc, argv, options);

	return bp_consumer_run(&printer.consumer, &cli);
}

int bp_cmd_sub(int argc, char **argv)
{
	struct printer printer = PRINTER_INIT(BP_SUBSCRIBER);
	struct bp_endpoint_options *subscription = &printer.consumer.port.options;
	bool drop_oldest = false;
	bool newest = false;
	const struct bp_cli_option options[] = {
		PRINTER_OPTIONS(printer),
		{ "replay", "N", "start with up to N messages of the topic's history",
		  .count = &subscription->replay },
		{ "drop-oldest", .help = "miss the oldest messages rather than delay publishers",
		  .flag = &drop_oldest },
		{ "backlog", "N", "the same, with at most N messages waiting",
		  .positive = &subscription->backlog },
		{ "newest", .help = "the same, with only the newest waiting", .flag = &newest },
		BP_TOPIC_OPTIONS(printer.consumer.port),
		{ 0 },
	};
	const struct bp_cli cli = bp_cli_parse(argc, argv, options);

	if (drop_oldest || subscription->backlog)
		subscription->overflow = BP_DROP_OLDEST;
	if (newest && subscription->overflow == BP_DROP_OLDEST)
		return bp_cli_usage_error("--newest goes with neither --drop-oldest nor --backlog");
	if (newest)
		subscription->overflow = BP_NEWEST_ONLY;
	return bp_consumer_run(&printer.consumer, &cli);
}
