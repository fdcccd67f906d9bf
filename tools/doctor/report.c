#include "tools/doctor/report.h"

#include <stdarg.h>

static bp_printf(1, 0) void print_line(const char *format, va_list arguments)
{
	char line[BP_TEXT_BYTES];

	vsnprintf(line, sizeof(line), format, arguments);
	puts(BP_TEXT(line));
}

bool bp_doctor_say(enum bp_verdict verdict, const char *subject, const char *format, ...)
{
	static const char *const words[] = { "ok", "note", "warn", "FAIL" };
	va_list arguments;

	printf("%-4s  %-10s  ", words[verdict], subject);
	va_start(arguments, format);
	print_line(format, arguments);
	va_end(arguments);
	return verdict != BP_VERDICT_FAIL;
}

void bp_doctor_advise(const char *format, ...)
{
	va_list arguments;

	printf("%18sfix: ", "");
	va_start(arguments, format);
	print_line(format, arguments);
	va_end(arguments);
}
