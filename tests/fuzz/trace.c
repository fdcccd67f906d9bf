/* Any trace is read to its end, a line at a time, or is refused in one line. */
#include "config/trace.h"
#include "tests/fuzz/fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	struct bp_config_error error;
	struct bp_lines lines = { .file = fuzz_open(data, size), .name = "input", .error = &error };
	struct bp_trace_step step;
	int r;

	for (uint64_t last = 0; (r = bp_trace_next(&lines, &step)) > 0; last = lines.number)
		fuzz_require(lines.number > last && lines.number <= size);
	if (r < 0)
		fuzz_check_error(&error, "input");
	(void)fclose(lines.file);
	return 0;
}
