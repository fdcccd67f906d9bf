/* The extension's directory, as releases with other tables leave it, and as damage does. */
#include <string.h>
#include <sys/mman.h>

#include "shm/manage/extend.h"
#include "shm/manage/extension-tables.h"
#include "tests/harness/harness.h"

#define LATER_KIND 1000U

struct fixture {
	struct bp_region region;
	struct bp_extension_file file;
};

static size_t later_bytes(const struct bp_region *region)
{
	return region->n_chunks * 1000U + 1;
}

/* What a later release might add: a table in two versions. */
static const struct bp_table_spec later_specs[] = {
	{ LATER_KIND, 1, later_bytes, false },
	{ LATER_KIND, 2, later_bytes, false },
	{ .kind = BP_TABLE_NONE },
};

static int setup(void **state)
{
	static struct fixture f;
	struct bp_identity identity;
	struct bp_shape shape;

	bp_shape_init(&shape);
	test_ok(bp_identity_init(&identity, &shape, 0, 0));
	bp_region_measure(&f.region, &identity);
	f.file = (struct bp_extension_file){ memfd_create("test", MFD_CLOEXEC), f.region.bytes };
	*state = &f;
	return bp_region_format(&identity, f.file.fd, -1);
}

static int teardown(void **state)
{
	struct fixture *f = *state;

	bp_region_unmap(&f->region);
	return close(f->file.fd);
}

#define FILE_TEST(name) TEST_CASE(name, setup, teardown, struct fixture *f)

static struct bp_directory read_directory(const struct fixture *f)
{
	struct bp_directory directory;

	test_ok(bp_directory_read(&directory, &f->region.identity, f->file));
	return directory;
}

FILE_TEST(test_tables_of_another_release_are_kept_and_passed_over)
{
	test_ok(bp_extend(&f->region, f->file, later_specs));
	test_ok(bp_extension_map(&f->region, f->file, bp_table_specs));
	for (const struct bp_table_spec *spec = bp_table_specs; spec->kind; spec++)
		test_true(!(f->region.extension.tables[spec->kind]));
	bp_region_unmap(&f->region);

	const struct bp_directory before = read_directory(f);
	test_equal(before.n_tables, 2);
	test_ok(bp_extend(&f->region, f->file, bp_table_specs));
	test_ok(bp_extend(&f->region, f->file, later_specs));
	test_ok(bp_extension_map(&f->region, f->file, bp_table_specs));

	const struct bp_directory after = read_directory(f);
	unsigned n_tables = before.n_tables;
	for (const struct bp_table_spec *spec = bp_table_specs; spec->kind; spec++, n_tables++) {
		const uint8_t *table = f->region.extension.tables[spec->kind];

		test_equal(table[0] | table[spec->bytes(&f->region) - 1], 0);
	}
	test_equal(after.n_tables, n_tables);
	test_true(after.id == before.id && f->region.extension.id == before.id);
	test_equal_bytes(after.tables, before.tables, 2 * sizeof(*before.tables));
}

FILE_TEST(test_damaged_directory_is_refused_and_left_alone)
{
	static const size_t places[] = {
		offsetof(struct bp_directory, magic),
		offsetof(struct bp_directory, region_id),
		offsetof(struct bp_directory, n_tables) + 1,
		offsetof(struct bp_directory, tables[0].offset),
		offsetof(struct bp_directory, tables[0].bytes) + 2,
		offsetof(struct bp_directory, tables[1].bytes) + 7,
	};

	test_ok(bp_extend(&f->region, f->file, later_specs));

	const struct bp_directory sound = read_directory(f);
	for (size_t i = 0; i < BP_ARRAY_SIZE(places); i++) {
		struct bp_directory damaged = sound, left;

		((uint8_t *)&damaged)[places[i]] ^= 0x40;
		test_equal(pwrite(f->file.fd, &damaged, sizeof(damaged), (off_t)f->file.offset),
			   sizeof(damaged));
		test_equal(bp_extend(&f->region, f->file, bp_table_specs), -EUCLEAN);
		test_equal(bp_extension_map(&f->region, f->file, bp_table_specs), -EUCLEAN);
		test_equal(pread(f->file.fd, &left, sizeof(left), (off_t)f->file.offset),
			   sizeof(left));
		test_equal_bytes(&left, &damaged, sizeof(left));
	}
}

FILE_TEST(test_file_that_is_cut_inside_a_table_is_refused)
{
	test_ok(bp_extend(&f->region, f->file, later_specs));

	const struct bp_table_entry last = read_directory(f).tables[1];
	const off_t end = (off_t)(f->file.offset + last.offset + last.bytes);
	test_ok(ftruncate(f->file.fd, end));
	test_ok(bp_extend(&f->region, f->file, later_specs));
	test_ok(ftruncate(f->file.fd, end - 1));
	test_equal(bp_extend(&f->region, f->file, later_specs), -EUCLEAN);
}
