#include "tools/cli/cli.h"
#include "tools/inspect/stat.h"

static json_t *number(const char *key, uint64_t value)
{
	return json_pack("{sI}", key, value);
}

static json_t *usage_json(const struct bp_tally *live, const struct bp_tally *cached)
{
	return json_pack("{sI sI sI sI}", "live_buffers", live->buffers, "live_bytes", live->bytes,
			 "cached_buffers", cached->buffers, "cached_bytes", cached->bytes);
}

static json_t *with_turnover(json_t *object, const struct bp_turnover *turnover)
{
	return bp_json_join(object, json_pack("{sI sI}", "allocations", turnover->n_allocations,
					      "releases", turnover->n_releases));
}

static json_t *with_memory(json_t *object, const struct bp_memory *memory)
{
	object = bp_json_join(object, number("committed_bytes", memory->committed_bytes));
	object = bp_json_join(object, usage_json(&memory->live, &memory->cached));
	return bp_json_join(object, number("free_bytes", bp_memory_free_bytes(memory)));
}

json_t *bp_stat_json_identity(const struct bp_snapshot_client *client)
{
	const struct bp_client_info *info = &client->info;

	return json_pack("{si si sI so so sI}", "slot", (int)bp_token_slot(info->token), "pid",
			 info->pid, "uid", (json_int_t)info->uid, "user",
			 bp_json_text(client->user), "command", bp_json_text(info->command),
			 "connected_at", info->attached_s);
}

static json_t *handle_json(const void *item)
{
	return bp_json_handle(*(const bp_handle *)item);
}

static json_t *client_json(const void *item)
{
	const struct bp_snapshot_client *client = item;
	json_t *waiting = BP_JSON_ARRAY(client->waiting, client->n_waiting, handle_json);

	return bp_json_join(bp_stat_json_identity(client),
			    json_pack("{sI sI sI sb so}", "buffers", client->held.buffers, "bytes",
				      client->held.bytes, "cached_bytes", client->cached.bytes,
				      "ended", bp_snapshot_client_has_ended(client),
				      "waiting_handles", waiting));
}

static json_t *arena_json(const void *item)
{
	const struct bp_snapshot_arena *arena = item;
	json_t *lists = json_object();

	for (size_t i = 0; i < BP_LISTS; i++)
		lists = bp_json_join(lists, number(bp_list_names[i], arena->n_chunks[i]));

	json_t *object = json_pack("{sI so}", "threads", arena->n_threads, "chunk_lists", lists);
	return with_turnover(with_memory(object, &arena->memory), &arena->turnover);
}

static json_t *class_json(const void *item)
{
	const struct bp_snapshot_class *size_class = item;
	json_t *bytes =
		size_class->bytes ? json_integer((json_int_t)size_class->bytes) : json_null();

	return with_turnover(bp_json_join(json_pack("{so}", "capacity_bytes", bytes),
					  usage_json(&size_class->live, &size_class->cached)),
			     &size_class->turnover);
}

static json_t *name_json(const void *item)
{
	const struct bp_name_info *name = item;

	return json_pack("{so so sI}", "name", bp_json_text(name->name), "handle",
			 bp_json_handle(name->handle), "size_bytes", name->size);
}

static json_t *settings_json(const struct bp_snapshot *snapshot)
{
	const struct bp_identity *identity = &snapshot->identity;
	const struct bp_shape *shape = &identity->shape;

	return json_pack("{sI sI sI ss sb sI sI}", "size_bytes", snapshot->size_bytes,
			 "chunk_bytes", snapshot->chunk_bytes, "page_bytes",
			 (json_int_t)shape->page_bytes, "policy", bp_config_policy_name(shape),
			 "huge_pages", (int)(identity->flags & BP_REGION_HUGE_PAGES), "quota_bytes",
			 snapshot->quota_bytes, "created_at", identity->created_s);
}

static json_t *footprint_json(const struct bp_footprint *footprint)
{
	return json_pack("{sI sI sI sb ss}", "resident_bytes", footprint->resident_bytes,
			 "metadata_bytes", footprint->metadata_bytes, "pinned_bytes",
			 footprint->pinned_bytes, "transparent_huge_pages",
			 footprint->thp == BP_THP_WORKS, "transparent_huge_pages_state",
			 bp_thp_name(footprint->thp));
}

json_t *bp_stat_json(const struct bp_snapshot *snapshot)
{
	json_t *root = with_memory(settings_json(snapshot), &snapshot->memory);

	root = bp_json_join(root, number("spare_bytes", snapshot->spare_bytes));
	root = bp_json_join(root, number("named_bytes", snapshot->named.bytes));
	root = bp_json_join(root, number("max_size_bytes", snapshot->identity.shape.budget_bytes));
	root = bp_json_join(root, footprint_json(&snapshot->footprint));
	root = bp_json_join(root, number("waiters", snapshot->n_waiters));
	for (size_t i = 0; i < BP_COUNTERS; i++)
		root = bp_json_join(root, number(bp_counter_names[i].key, snapshot->counters[i]));

	json_t *clients = BP_JSON_ARRAY(snapshot->clients, snapshot->n_clients, client_json);
	json_t *arenas =
		BP_JSON_ARRAY(snapshot->arenas, snapshot->identity.shape.n_arenas, arena_json);
	json_t *classes = BP_JSON_ARRAY(snapshot->classes, snapshot->n_classes, class_json);
	json_t *channels = bp_stat_json_flows(&snapshot->traffic.channels);
	json_t *topics = bp_stat_json_flows(&snapshot->traffic.topics);
	json_t *names = BP_JSON_ARRAY(snapshot->names, snapshot->n_names, name_json);

	return bp_json_join(root, json_pack("{so so so so so so}", "clients", clients, "arenas",
					    arenas, "size_classes", classes, "channels", channels,
					    "topics", topics, "names", names));
}
