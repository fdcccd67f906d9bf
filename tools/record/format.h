/* The file that record writes and play reads. docs/recording.md defines it. */
#pragma once

#include "tools/record/recording.pb-c.h"
#include "tools/transfer/stream.h"

static const struct bp_stream_format bp_recording_format = {
	.noun = "recording",
	.description = "a recording of a topic",
	.version = 1,
	.record = &bp__recording__record__descriptor,
};
