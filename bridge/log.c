#include "bridge/log.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#define QUIET_NS (30 * BP_NS_PER_S)

void bridge_log(const char *format, ...)
{
	char line[4 * BP_TEXT_BYTES];
	va_list arguments;

	va_start(arguments, format);
	(void)vsnprintf(line, sizeof(line), format, arguments);
	va_end(arguments);
	(void)fprintf(stderr, "bufpool-bridge: %s\n", line);
}

bool bridge_log_is_due(struct bridge_log_limit *limit)
{
	const uint64_t now_ns = bp_now_ns();

	if (now_ns < limit->quiet_until_ns)
		return false;
	limit->quiet_until_ns = now_ns + QUIET_NS;
	return true;
}

const char *bridge_cause(char out[static BP_TEXT_BYTES], natsStatus status)
{
	natsStatus last = NATS_OK;
	const char *text = nats_GetLastError(&last);

	if (last != status || !text || !text[0])
		text = natsStatus_GetText(status);

	/* libnats starts with the place in its source, as in "(conn.c:1234): ". */
	const char *place_end = text[0] == '(' ? strstr(text, "): ") : NULL;
	return bp_text_escape(out, BP_TEXT_BYTES, place_end ? place_end + 3 : text);
}
