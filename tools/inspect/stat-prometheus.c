/* The pool's memory and clients in stat --prometheus. */
#include <inttypes.h>

#include "tools/cli/cli.h"
#include "tools/inspect/prometheus.h"
#include "tools/inspect/stat.h"

/*
 * A metric with one sample for each item of an array: the uint64_t at `offset`. It is a gauge,
 * unless its name ends in "_total", as only a counter's does.
 */
struct gauge {
	const char *name;
	const char *help;
	size_t offset;
};

typedef void labels_fn(const void *item, size_t index);

static void print_value(const char *name, const char *help, uint64_t value)
{
	bp_prometheus_declare(name, help);
	printf("bufpool_%s %" PRIu64 "\n", name, value);
}

static void print_gauges(const struct gauge *gauge, const void *items, size_t n, size_t stride,
			 labels_fn *print_labels)
{
	for (; gauge->name; gauge++) {
		bp_prometheus_declare(gauge->name, gauge->help);
		for (size_t i = 0; i < n; i++) {
			const char *item = (const char *)items + i * stride;

			printf("bufpool_%s{", gauge->name);
			print_labels(item, i);
			printf("} %" PRIu64 "\n", *(const uint64_t *)(item + gauge->offset));
		}
	}
}

static void print_pool(const struct bp_snapshot *snapshot)
{
	const struct bp_memory *memory = &snapshot->memory;

	print_value("size_bytes", "The budget for buffer memory", snapshot->size_bytes);
	print_value("max_size_bytes", "The most that the budget can be raised to",
		    snapshot->identity.shape.budget_bytes);
	print_value("quota_bytes", "The most that a client may hold, or 0", snapshot->quota_bytes);
	print_value("committed_bytes", "Live, cached and free memory", memory->committed_bytes);
	print_value("live_buffers", "Buffers that have a reference", memory->live.buffers);
	print_value("live_bytes", "The capacity of the live buffers", memory->live.bytes);
	print_value("cached_bytes", "Released buffers in thread caches", memory->cached.bytes);
	print_value("free_bytes", "Committed memory in no buffer", bp_memory_free_bytes(memory));
	print_value("spare_bytes", "Free memory in chunks that no arena has",
		    snapshot->spare_bytes);
	print_value("resident_bytes", "All memory that the kernel has given the pool",
		    snapshot->footprint.resident_bytes);
	print_value("metadata_bytes", "Resident memory that is not for buffers",
		    snapshot->footprint.metadata_bytes);
	print_value("pinned_bytes", "Memory registered with io_uring, once for each ring",
		    snapshot->footprint.pinned_bytes);
	print_value("transparent_huge_pages", "1 if the latest commit got them, else 0",
		    snapshot->footprint.thp == BP_THP_WORKS);
	print_value("waiters", "Threads that wait for room", snapshot->n_waiters);
	print_value("clients", "Connections", snapshot->n_clients - snapshot->n_ended);
	print_value("ended_clients", "Clients that have ended with I/O in flight",
		    snapshot->n_ended);
	print_value("ended_client_bytes",
		    "The capacity of their buffers, which wait for the kernel",
		    snapshot->waiting.bytes);
	print_value("channels", "Channels", snapshot->traffic.channels.n);
	print_value("topics", "Topics", snapshot->traffic.topics.n);
	print_value("names", "Named buffers", snapshot->n_names);
	print_value("named_bytes", "The capacity of the named buffers", snapshot->named.bytes);
	for (size_t i = 0; i < BP_COUNTERS; i++) {
		char name[64];

		snprintf(name, sizeof(name), "%s_total", bp_counter_names[i].key);
		print_value(name, bp_counter_names[i].help, snapshot->counters[i]);
	}
}

static void client_labels(const void *item, size_t index)
{
	const struct bp_snapshot_client *client = item;

	(void)index;
	printf("slot=\"%u\",pid=\"%" PRId32 "\",", bp_token_slot(client->info.token),
	       client->info.pid);
	bp_prometheus_label("user", client->user);
	bp_prometheus_label(",command", client->info.command);
}

static void print_clients(const struct bp_snapshot *snapshot)
{
	static const struct gauge gauges[] = {
		{ "client_buffers", "Buffers that a client holds",
		  offsetof(struct bp_snapshot_client, held.buffers) },
		{ "client_bytes", "The capacity of the buffers that a client holds",
		  offsetof(struct bp_snapshot_client, held.bytes) },
		{ "client_cached_bytes", "Released buffers in a client's thread caches",
		  offsetof(struct bp_snapshot_client, cached.bytes) },
		{ 0 },
	};

	print_gauges(gauges, snapshot->clients, snapshot->n_clients, sizeof(*snapshot->clients),
		     client_labels);
	bp_prometheus_declare("client_ended", "1 if a client has ended with I/O in flight, else 0");
	for (size_t i = 0; i < snapshot->n_clients; i++) {
		printf("bufpool_client_ended{");
		client_labels(&snapshot->clients[i], i);
		printf("} %d\n", bp_snapshot_client_has_ended(&snapshot->clients[i]));
	}
}

static void arena_labels(const void *item, size_t index)
{
	(void)item;
	printf("arena=\"%zu\"", index);
}

static void print_arenas(const struct bp_snapshot *snapshot)
{
	static const struct gauge gauges[] = {
		{ "arena_threads", "Threads bound to an arena",
		  offsetof(struct bp_snapshot_arena, n_threads) },
		{ "arena_live_bytes", "The capacity of an arena's live buffers",
		  offsetof(struct bp_snapshot_arena, memory.live.bytes) },
		{ "arena_allocations_total", "An arena's buffers that were allocated",
		  offsetof(struct bp_snapshot_arena, turnover.n_allocations) },
		{ "arena_releases_total", "An arena's buffers whose last reference has gone",
		  offsetof(struct bp_snapshot_arena, turnover.n_releases) },
		{ 0 },
	};
	const size_t n = snapshot->identity.shape.n_arenas;

	print_gauges(gauges, snapshot->arenas, n, sizeof(*snapshot->arenas), arena_labels);
	bp_prometheus_declare("arena_chunks", "Chunks in one of an arena's lists");
	for (size_t i = 0; i < n; i++)
		for (size_t list = 0; list < BP_LISTS; list++)
			printf("bufpool_arena_chunks{arena=\"%zu\",list=\"%s\"} %" PRIu64 "\n", i,
			       bp_list_names[list], snapshot->arenas[i].n_chunks[list]);
}

static void class_labels(const void *item, size_t index)
{
	const struct bp_snapshot_class *size_class = item;

	(void)index;
	if (size_class->bytes)
		printf("class=\"%" PRIu64 "\"", size_class->bytes);
	else
		bp_prometheus_label("class", "huge");
}

static void print_classes(const struct bp_snapshot *snapshot)
{
	static const struct gauge gauges[] = {
		{ "class_live_buffers", "Live buffers of a size class",
		  offsetof(struct bp_snapshot_class, live.buffers) },
		{ "class_live_bytes", "The capacity of a size class's live buffers",
		  offsetof(struct bp_snapshot_class, live.bytes) },
		{ "class_cached_bytes", "A size class's buffers in thread caches",
		  offsetof(struct bp_snapshot_class, cached.bytes) },
		{ "class_allocations_total", "A size class's buffers that were allocated",
		  offsetof(struct bp_snapshot_class, turnover.n_allocations) },
		{ "class_releases_total", "A size class's buffers whose last reference has gone",
		  offsetof(struct bp_snapshot_class, turnover.n_releases) },
		{ 0 },
	};

	print_gauges(gauges, snapshot->classes, snapshot->n_classes, sizeof(*snapshot->classes),
		     class_labels);
}

void bp_stat_print_prometheus(const struct bp_snapshot *snapshot)
{
	print_pool(snapshot);
	print_clients(snapshot);
	print_arenas(snapshot);
	print_classes(snapshot);
	bp_stat_print_prometheus_traffic(&snapshot->traffic);
}
