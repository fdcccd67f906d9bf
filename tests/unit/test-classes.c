/* The size tables of every valid shape. */
#include "shm/alloc/chunks.h"
#include "tests/harness/harness.h"

static void check_table(const struct bp_shape *shape)
{
	const uint64_t chunk_bytes = (uint64_t)shape->page_bytes << shape->max_order;
	struct bp_classes classes;

	bp_classes_init(&classes, shape);
	test_true(classes.n < BP_CLASS_HUGE);
	test_equal(classes.table[classes.n - 1].bytes, chunk_bytes);
	test_equal(bp_class_of(&classes, 0), 0);
	test_equal(bp_class_of(&classes, chunk_bytes + 1), 0);
	test_equal(bp_class_of(&classes, UINT64_MAX), 0);

	for (unsigned i = 1; i < classes.n; i++) {
		const struct bp_class *sc = &classes.table[i];

		test_equal(bp_class_of(&classes, sc[-1].bytes + 1), i);
		test_equal(bp_class_of(&classes, sc->bytes), i);
		test_equal(sc->bytes % (sc->bytes >= 4096 ? 4096 : 16), 0);
		test_true(bp_gap_list(sc->n_pages - 1U) < bp_gap_list(sc->n_pages));
		test_between(sc->n_pages, 1, 1U << shape->max_order);
		test_equal(sc->n_slots, (uint64_t)sc->n_pages * shape->page_bytes / sc->bytes);
		test_between(sc->n_slots, 1, shape->page_bytes / (sc->bytes < 1024 ? 16 : 1024));
	}
}

TEST(test_every_shape_has_a_sound_table)
{
	struct bp_shape shape = { .budget_bytes = 0, .n_arenas = 1 };
	unsigned n_shapes = 0;

	for (shape.policy = 0; shape.policy <= BP_POLICY_PACKED + 1; shape.policy++) {
		for (shape.page_bytes = 2048; shape.page_bytes <= BP_MIB; shape.page_bytes *= 2) {
			for (shape.max_order = 0; shape.max_order <= 15; shape.max_order++) {
				shape.budget_bytes = (uint64_t)shape.page_bytes << shape.max_order;
				if (bp_shape_fault(&shape))
					continue;
				check_table(&shape);
				n_shapes++;
			}
		}
	}
	test_equal(n_shapes, 2 * (8 * 15 - 6));
}

TEST(test_sizes_round_as_documented)
{
	static const uint32_t rows[][3] = {
		/* request, buddy, packed */
		{ 1, 16, 16 },		{ 496, 496, 496 },	  { 497, 512, 512 },
		{ 513, 1024, 576 },	{ 3000, 4096, 3072 },	  { 4097, 8192, 8192 },
		{ 8193, 16384, 12288 }, { 65537, 131072, 69632 },
	};
	struct bp_classes classes;
	struct bp_shape shape;

	bp_shape_init(&shape);
	for (; shape.policy <= BP_POLICY_PACKED; shape.policy++) {
		bp_classes_init(&classes, &shape);
		for (size_t i = 0; i < BP_ARRAY_SIZE(rows); i++)
			test_equal(classes.table[bp_class_of(&classes, rows[i][0])].bytes,
				   rows[i][1 + shape.policy]);
	}
}
