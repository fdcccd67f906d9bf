/* The file that export writes and import reads. docs/export.md defines it. */
#pragma once

#include "tools/export/export.pb-c.h"
#include "tools/transfer/stream.h"

static const struct bp_stream_format bp_export_format = {
	.noun = "export",
	.description = "an export of a pool",
	.version = 1,
	.record = &bp__export__record__descriptor,
};
