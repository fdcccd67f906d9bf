/* Temporary folders, remembered so that a test that ends abruptly leaves none behind. */
#include <ftw.h>
#include <stdio.h>
#include <string.h>

#include "tests/harness/internal.h"

static char folders[32][sizeof(((struct test_daemon *)NULL)->dir)];

static char *find_folder(const char *path)
{
	for (size_t i = 0; i < BP_ARRAY_SIZE(folders); i++)
		if (strcmp(folders[i], path) == 0)
			return folders[i];
	return NULL;
}

void test_folder_make(char *path, size_t path_size)
{
	static const char leaf[] = "bufpool-test.XXXXXX";
	const char *base = getenv("TMPDIR");
	char *folder = find_folder("");

	if (!folder)
		test_fail("too many temporary folders at once");
	/* The path of a socket must be short. */
	if (!base || base[0] != '/' || strlen(base) + 1 + sizeof(leaf) > sizeof(folders[0]))
		base = "/tmp";
	(void)snprintf(folder, sizeof(folders[0]), "%s/%s", base, leaf);
	if (!mkdtemp(folder)) {
		folder[0] = '\0';
		test_fail("cannot make a folder in %s: %s", base, strerror(errno));
	}
	(void)snprintf(path, path_size, "%s", folder);
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
	(void)status;
	(void)type;
	(void)walk;
	return remove(path);
}

void test_folder_remove(const char *path)
{
	char *folder = find_folder(path);

	if (!folder || !folder[0])
		return;
	if (nftw(folder, remove_entry, 16, FTW_DEPTH | FTW_PHYS) < 0)
		perror(folder);
	folder[0] = '\0';
}

void test_folder_remove_all(void)
{
	for (size_t i = 0; i < BP_ARRAY_SIZE(folders); i++)
		test_folder_remove(folders[i]);
}
