/* Runs a trace on the service's own allocator, in private memory that is never touched. */
#include <inttypes.h>
#include <search.h>
#include <string.h>

#include "config/trace.h"
#include "shm/manage/private.h"
#include "tools/cli/cli.h"

#define ROOMY_BUDGET_BYTES (64 * BP_GIB)

BP_COMMAND(
	replay, .operands = "TRACE",
	.summary = "show where the allocator puts each buffer of a trace",
	.details =
		"TRACE, or standard input for -, has lines 'a ID SIZE' and 'f ID'. Each 'a' prints\n"
		"ID MEMORY_MAP_IDX BITMAP_IDX OFFSET CAPACITY. It needs no daemon, and uses one\n"
		"arena, no caches, and a size of up to 64G unless one is given.\n");

struct live_buffer {
	uint64_t id;
	uint64_t handle;
	uint64_t size;
	uint64_t line;
};

struct replay {
	struct bp_region region;
	struct bp_committer committer;
	struct bp_lines lines;
	void *tree; /* of struct live_buffer, by ID */
	uint64_t live_bytes; /* as requested */
	uint64_t peak_live_bytes;
	uint64_t peak_committed_bytes;
};

static int compare_ids(const void *a, const void *b)
{
	return BP_COMPARE(((const struct live_buffer *)a)->id, ((const struct live_buffer *)b)->id);
}

static struct live_buffer *find(const struct replay *replay, uint64_t id)
{
	struct live_buffer **found =
		tfind(&(struct live_buffer){ .id = id }, &replay->tree, compare_ids);

	return found ? *found : NULL;
}

static void print_placement(const struct bp_region *region, uint64_t id,
			    const struct bp_buffer *buffer)
{
	if (buffer->size_class == BP_CLASS_HUGE) {
		printf("%" PRIu64 " huge\n", id);
		return;
	}
	printf("%" PRIu64 " %" PRIu32 " ", id, bp_memory_map_idx(region, buffer->handle));
	if (bp_handle_kind(buffer->handle) == BP_KIND_SUBPAGE)
		printf("%" PRIu32, bp_index_place(region, bp_handle_index(buffer->handle)).slot);
	else
		putchar('-');
	printf(" %" PRIu64 " %" PRIu64 "\n",
	       (uint64_t)(buffer->data - region->data) % bp_chunk_bytes(region), buffer->capacity);
}

static int allocate(struct replay *replay, const struct bp_trace_step *step)
{
	const struct bp_lines *lines = &replay->lines;
	struct live_buffer *live = find(replay, step->id);
	struct bp_buffer buffer;

	if (live)
		return bp_lines_fail(lines, "ID %" PRIu64 " is still allocated, from line %" PRIu64,
				     step->id, live->line);

	const int r = bp_private_alloc(&replay->committer, step->size, &buffer);
	if (r == -ENOMEM || r == -E2BIG)
		return bp_lines_fail(
			lines, "no room for %" PRIu64 " bytes in a pool of %s (see --size)",
			step->size, BP_TEXT_SIZE(replay->region.identity.shape.budget_bytes));
	if (r < 0)
		return bp_lines_fail(lines, "cannot allocate: %s", bp_strerror(r));

	live = malloc(sizeof(*live));
	if (live)
		*live = (struct live_buffer){ step->id, buffer.handle, step->size, lines->number };
	if (!live || !tsearch(live, &replay->tree, compare_ids)) {
		free(live);
		return bp_lines_fail(lines, "out of memory");
	}
	replay->live_bytes += step->size;
	replay->peak_live_bytes = BP_MAX(replay->peak_live_bytes, replay->live_bytes);
	replay->peak_committed_bytes =
		BP_MAX(replay->peak_committed_bytes, replay->committer.committed_bytes);
	print_placement(&replay->region, step->id, &buffer);
	return 0;
}

static int release(struct replay *replay, uint64_t id)
{
	bp_cleanup(bp_freep) struct live_buffer *live = find(replay, id);

	if (!live)
		return bp_lines_fail(&replay->lines, "ID %" PRIu64 " is not allocated", id);
	tdelete(live, &replay->tree, compare_ids);
	replay->live_bytes -= live->size;

	const int r = bp_private_free(&replay->committer, live->handle);
	return r < 0 ? bp_lines_fail(&replay->lines, "cannot free: %s", bp_strerror(r)) : 0;
}

/* A budget costs address space alone, but even that may be limited. */
static int make_pool(struct replay *replay, struct bp_shape shape, bool size_given)
{
	const uint64_t least_bytes = shape.budget_bytes;

	shape.n_arenas = 1;
	shape.budget_bytes = size_given ? least_bytes : ROOMY_BUDGET_BYTES;
	for (;; shape.budget_bytes /= 2) {
		const int r = bp_shape_fault(&shape) ? -EINVAL
						     : bp_private_init(&replay->region,
								       &replay->committer, &shape);

		if (r == 0 || shape.budget_bytes <= least_bytes)
			return r;
	}
}

static int run_trace(FILE *file, const char *name, const struct bp_shape *shape, bool size_given)
{
	struct bp_config_error error;
	struct replay replay = { .lines = { .file = file, .name = name, .error = &error } };
	struct bp_trace_step step;
	int r = make_pool(&replay, *shape, size_given);

	if (r < 0)
		return bp_cli_fail("cannot map a pool of %s: %s", BP_TEXT_SIZE(shape->budget_bytes),
				   strerror(-r));
	while (r == 0 && (r = bp_trace_next(&replay.lines, &step)) > 0)
		r = step.size ? allocate(&replay, &step) : release(&replay, step.id);
	tdestroy(replay.tree, free);
	bp_region_unmap(&replay.region);

	if (r < 0)
		return bp_cli_report(EXIT_FAILURE, error.text);
	if (bp_cli_finish(EXIT_SUCCESS) != EXIT_SUCCESS)
		return EXIT_FAILURE;
	fprintf(stderr,
		"peak live bytes %" PRIu64 ", peak committed bytes %" PRIu64 ", ratio %.3f\n",
		replay.peak_live_bytes, replay.peak_committed_bytes,
		(double)replay.peak_committed_bytes / (double)BP_MAX(replay.peak_live_bytes, 1));
	return EXIT_SUCCESS;
}

/* Options may follow the trace's name, as they may follow the operands of other commands. */
static void move_trace_last(int argc, char **argv)
{
	const int at = bp_config_first_operand(argc, argv);

	if (at + 1 >= argc || strcmp(argv[at - 1], "--") == 0 || argv[at + 1][0] != '-')
		return;

	char *trace = argv[at];
	memmove(argv + at, argv + at + 1, (size_t)(argc - at - 1) * sizeof(*argv));
	argv[argc - 1] = trace;
}

int bp_cmd_replay(int argc, char **argv)
{
	struct bp_config config;

	move_trace_last(argc, argv);

	const struct bp_config_request request = bp_cli_parse_pool_options(&config, argc, argv);
	char **operands = argv + request.first_operand;

	if (!operands[0])
		return bp_cli_usage_error("expected TRACE");
	if (operands[1])
		return bp_cli_usage_error("unexpected argument '%s'", operands[1]);
	if (strcmp(operands[0], "-") == 0)
		return run_trace(stdin, "standard input", &config.shape, request.size_given);

	FILE *file = fopen(operands[0], "re");
	if (!file)
		return bp_cli_fail("cannot open %s: %s", operands[0], strerror(errno));

	const int status = run_trace(file, operands[0], &config.shape, request.size_given);
	fclose(file);
	return status;
}
