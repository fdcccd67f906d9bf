#include "tools/inspect/prometheus.h"

#include <string.h>

#include "tools/cli/cli.h"

void bp_prometheus_declare(const char *name, const char *help)
{
	const char *suffix = strrchr(name, '_');
	const bool counter = suffix && strcmp(suffix, "_total") == 0;

	printf("# HELP bufpool_%s %s.\n# TYPE bufpool_%s %s\n", name, help, name,
	       counter ? "counter" : "gauge");
}

void bp_prometheus_label(const char *key, const char *text)
{
	printf("%s=\"", key);
	for (const char *c = BP_TEXT(text); *c; c++)
		printf(*c == '"' || *c == '\\' ? "\\%c" : "%c", *c);
	putchar('"');
}
