/* Reads back what other processes printed. It allocates nothing, as the alarm's handler uses it. */
#include <stdio.h>
#include <string.h>

#include "tests/harness/internal.h"

enum {
	BLOCK_BYTES = 4096,
	OVERLAP_BYTES = 32, /* longer than any mark, so that none hides across two blocks */
};

bool test_output_has_report(int fd, off_t offset)
{
	static const char *const marks[] = { "Sanitizer: ", ": runtime error: " };
	char block[BLOCK_BYTES];
	ssize_t n;

	while ((n = pread(fd, block, sizeof(block), offset)) > 0) {
		for (size_t i = 0; i < BP_ARRAY_SIZE(marks); i++)
			if (memmem(block, (size_t)n, marks[i], strlen(marks[i])))
				return true;
		if (n < BLOCK_BYTES)
			break;
		offset += n - OVERLAP_BYTES;
	}
	return false;
}

off_t test_output_show(int fd, off_t offset)
{
	char block[BLOCK_BYTES];
	ssize_t n;

	while ((n = pread(fd, block, sizeof(block), offset)) > 0) {
		n = write(STDERR_FILENO, block, (size_t)n);
		if (n <= 0)
			break;
		offset += n;
	}
	return offset;
}

void test_show_fault(void *context, const char *fault)
{
	(void)context;
	(void)fprintf(stderr, "audit: %s\n", fault);
}
