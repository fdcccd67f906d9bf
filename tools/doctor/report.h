/* The findings of bufpool doctor: one line each, and one more on how to mend what is not right. */
#pragma once

#include "tools/cli/cli.h"

enum bp_verdict {
	BP_VERDICT_OK,
	BP_VERDICT_NOTE, /* an option that this host lacks */
	BP_VERDICT_WARN, /* it works, but more slowly or less safely */
	BP_VERDICT_FAIL,
};

/* Both escape their text. The first returns whether the verdict is other than a failure. */
bool bp_doctor_say(enum bp_verdict verdict, const char *subject, const char *format, ...)
	bp_printf(3, 4);
void bp_doctor_advise(const char *format, ...) bp_printf(1, 2);
