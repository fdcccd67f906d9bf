/* The options with which sub and record subscribe to a topic. */
#pragma once

#include "tools/message/port.h"

/* The options that are not fields of the endpoint's. */
struct bp_subscription_choices {
	bool drop_oldest;
	bool newest;
	uint32_t away_ms; /* BP_UNLIMITED if the option is not given */
};

#define BP_SUBSCRIPTION_CHOICES_INIT \
	{ \
		.away_ms = BP_UNLIMITED \
	}

/* clang-format off */
#define BP_SUBSCRIPTION_OPTIONS(port, choices) \
	{ "durable", "NAME", "go on where the subscription of this name left off", \
	  .text = &(port).options.durable }, \
	{ "away", "TIME", "publishers wait so long for it once it has left (5s)", \
	  .ms = &(choices).away_ms }, \
	{ "replay", "N", "start with up to N messages of the topic's history", \
	  .count = &(port).options.replay }, \
	{ "drop-oldest", .help = "miss the oldest messages rather than delay publishers", \
	  .flag = &(choices).drop_oldest }, \
	{ "backlog", "N", "the same, with at most N messages waiting", \
	  .positive = &(port).options.backlog }, \
	{ "newest", .help = "the same, with only the newest waiting", .flag = &(choices).newest }, \
	BP_TOPIC_OPTIONS(port)
/* clang-format on */

/* Checks the choices, and puts them into the endpoint's options. Returns an exit status. */
int bp_subscription_choose(struct bp_endpoint_options *options,
			   const struct bp_subscription_choices *choices);
