/* What the libFuzzer targets share. */
#pragma once

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "config/config.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

#define fuzz_require(condition) ((condition) ? (void)0 : fuzz_fail(#condition, __LINE__))

static inline _Noreturn void fuzz_fail(const char *condition, int line)
{
	(void)fprintf(stderr, "line %d: not true: %s\n", line, condition);
	abort();
}

static inline FILE *fuzz_open(const void *data, size_t size)
{
	FILE *file = fmemopen((void *)data, size, "r");

	fuzz_require(file);
	return file;
}

/* Whatever the input held, a refusal is one line of text that begins with the file's name. */
static inline void fuzz_check_error(const struct bp_config_error *error, const char *name)
{
	fuzz_require(strncmp(error->text, name, strlen(name)) == 0);
	for (const char *c = error->text; *c; c++)
		fuzz_require((unsigned char)*c >= ' ' && *c != '\x7f');
}
