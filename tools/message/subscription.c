#include "tools/message/subscription.h"

#include <string.h>

int bp_subscription_choose(struct bp_endpoint_options *options,
			   const struct bp_subscription_choices *choices)
{
	if (choices->drop_oldest || options->backlog)
		options->overflow = BP_DROP_OLDEST;
	if (choices->newest && options->overflow == BP_DROP_OLDEST)
		return bp_cli_usage_error("--newest goes with neither --drop-oldest nor --backlog");
	if (choices->newest)
		options->overflow = BP_NEWEST_ONLY;

	if (options->durable && strlen(options->durable) > BP_DURABLE_NAME_MAX)
		return bp_cli_usage_error("--durable has at most %d bytes, not %zu",
					  BP_DURABLE_NAME_MAX, strlen(options->durable));
	if (choices->away_ms == BP_UNLIMITED)
		return EXIT_SUCCESS;
	if (!options->durable || options->overflow != BP_LOSSLESS)
		return bp_cli_usage_error(
			"--away is for a --durable subscription that misses nothing");
	/* The library takes 0 for its default. */
	options->away_ms = BP_MAX(choices->away_ms, 1);
	return EXIT_SUCCESS;
}
