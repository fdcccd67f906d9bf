/* Any file is refused in one line, or gives valid settings that print and read back the same. */
#include "tests/fuzz/fuzz.h"

/* The settings as text to be freed, or NULL if they are refused. */
static char *normalise(const void *data, size_t size)
{
	static struct bp_config config;
	struct bp_config_error error;
	FILE *file = fuzz_open(data, size);
	char *text;

	const int r = bp_config_read(&config, file, "input", &error);
	(void)fclose(file);
	if (r < 0) {
		fuzz_check_error(&error, "input");
		return NULL;
	}

	fuzz_require(!bp_shape_fault(&config.shape));
	file = open_memstream(&text, &size);
	fuzz_require(file);
	bp_config_print(&config, file);
	fuzz_require(fclose(file) == 0);
	return text;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	char *once = normalise(data, size);

	if (!once)
		return 0;

	char *twice = normalise(once, strlen(once));
	fuzz_require(twice && strcmp(once, twice) == 0);
	free(once);
	free(twice);
	return 0;
}
