#include "tests/step/coverage.h"

#include <dlfcn.h>
#include <stdio.h>
#include <string.h>

#include "tests/harness/harness.h"

#ifndef SYMBOL_LIST
#define SYMBOL_LIST "client/libbufpool-client.map"
#endif

#define CALLS_MAX 1024

static struct call {
	char name[64];
	const void *code; /* NULL if no case even links it */
	bool stopped;
} calls[CALLS_MAX];
static size_t n_calls;

static void read_calls(void)
{
	FILE *file = fopen(SYMBOL_LIST, "re");
	char line[256];

	test_true(file);
	while (fgets(line, sizeof(line), file)) {
		struct call *call = &calls[n_calls];

		if (sscanf(line, " %63[a-z0-9_]", call->name) == 1 &&
		    strncmp(call->name, "bp_", 3) == 0) {
			call->code = dlsym(RTLD_DEFAULT, call->name);
			test_true(++n_calls < CALLS_MAX);
		}
	}
	test_ok(fclose(file));
	test_true(n_calls > 0);
}

void coverage_note(const struct stepper *traced)
{
	if (n_calls == 0)
		read_calls();
	for (uint32_t i = 0; i < traced->n_traced; i++) {
		const void *code = stepper_address(traced->trace[i]);

		for (size_t j = 0; j < n_calls; j++) {
			if (calls[j].code == code) {
				calls[j].stopped = true;
				return;
			}
		}
	}
}

unsigned coverage_list_missing(void)
{
	unsigned n = 0;

	test_true(n_calls > 0);
	for (size_t i = 0; i < n_calls; i++) {
		if (!calls[i].stopped) {
			print_error("no case stops %s()\n", calls[i].name);
			n++;
		}
	}
	print_message("%zu of %zu public calls have a case\n", n_calls - n, n_calls);
	return n;
}
