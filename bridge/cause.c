#include "bridge/cause.h"

#include <string.h>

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
