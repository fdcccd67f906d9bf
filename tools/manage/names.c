/* Listing and removing named buffers, channels and topics. */
#include <inttypes.h>
#include <string.h>

#include "tools/cli/cli.h"
#include "tools/cli/json.h"
#include "tools/inspect/snapshot.h"

BP_COMMAND(ls, .summary = "list the named buffers, the channels or the topics",
	   .details =
		   "Control characters and invalid UTF-8 are shown as \\xNN. For the exact names,\n"
		   "use -0 or --json: bufpool ls -0 | xargs -0r bufpool rm --\n");

BP_COMMAND(
	rm, .operands = "NAME...", .min_operands = 1, .max_operands = INT_MAX,
	.summary = "remove named buffers, or channels or topics with their messages",
	.details = "A buffer that a client also holds lives on until that client releases it.\n");

struct listing {
	bool details;
	bool null;
};

static void print_name(const struct listing *listing, const char *name)
{
	if (listing->null)
		fwrite(name, 1, strlen(name) + 1, stdout);
	else
		puts(BP_TEXT(name));
}

static void print_buffers(const struct listing *listing, const struct bp_snapshot *snapshot)
{
	for (size_t i = 0; i < snapshot->n_names; i++) {
		const struct bp_name_info *name = &snapshot->names[i];

		if (listing->details)
			printf("%12" PRIu64 " " BP_HANDLE_FORMAT " ", name->size, name->handle);
		print_name(listing, name->name);
	}
}

static void print_flows(const struct listing *listing, const struct bp_flows *flows)
{
	for (size_t i = 0; i < flows->n; i++) {
		const struct bp_flow *flow = &flows->items[i];

		if (listing->details)
			printf("%5" PRIu64 " %5" PRIu32 " ", flow->info.depth, flow->info.capacity);
		print_name(listing, flow->name);
	}
}

/* A JSON string cannot hold invalid UTF-8, so each name is also given byte by byte. */
static json_t *hex_json(const char *name)
{
	char hex[2 * BP_NAME_MAX + 1] = "";

	for (size_t i = 0; i < BP_NAME_MAX && name[i]; i++)
		snprintf(hex + 2 * i, sizeof("ff"), "%02x", (unsigned char)name[i]);
	return json_string(hex);
}

static json_t *buffer_json(const void *item)
{
	const struct bp_name_info *name = item;

	return json_pack("{so so sI so}", "name", bp_json_text(name->name), "name_hex",
			 hex_json(name->name), "size_bytes", name->size, "handle",
			 bp_json_handle(name->handle));
}

static json_t *flow_json(const void *item)
{
	const struct bp_flow *flow = item;

	return json_pack("{so so sI sI}", "name", bp_json_text(flow->name), "name_hex",
			 hex_json(flow->name), "depth", flow->info.depth, "capacity",
			 (json_int_t)flow->info.capacity);
}

int bp_cmd_ls(int argc, char **argv)
{
	struct listing listing = { 0 };
	bool channels = false;
	bool topics = false;
	bool json = false;
	const struct bp_cli_option options[] = {
		{ "channels", .help = "list channels instead", .flag = &channels },
		{ "topics", .help = "list topics instead", .flag = &topics },
		{ "long", .help = "put size and handle, or depth and capacity, first",
		  .flag = &listing.details },
		{ "null", .help = "(or -0) print exact names, each ended by a zero byte",
		  .flag = &listing.null },
		{ "json", .help = "print a JSON array", .flag = &json },
		{ 0 },
	};
	const struct bp_cli cli = bp_cli_parse(argc, argv, options);

	if (json && listing.null)
		return bp_cli_usage_error("give either --json or --null");
	if (channels && topics)
		return bp_cli_usage_error("give either --channels or --topics");

	bp_cleanup(bp_cli_closep) bp_pool *pool = bp_cli_connect_swept(&cli);
	bp_cleanup(bp_snapshot_freep) struct bp_snapshot *snapshot =
		pool ? bp_snapshot_new_listing(pool) : NULL;

	if (!snapshot)
		return EXIT_FAILURE;

	const struct bp_flows *flows =
		topics ? &snapshot->traffic.topics : &snapshot->traffic.channels;
	int status = EXIT_SUCCESS;

	if (json && (channels || topics))
		status = bp_json_print(BP_JSON_ARRAY(flows->items, flows->n, flow_json));
	else if (json)
		status = bp_json_print(
			BP_JSON_ARRAY(snapshot->names, snapshot->n_names, buffer_json));
	else if (channels || topics)
		print_flows(&listing, flows);
	else
		print_buffers(&listing, snapshot);

	/* The listing omits damaged entries. */
	return bp_cli_audit(pool, BP_AUDIT_ENTRIES) || status;
}

struct kind {
	const char *noun;
	int (*remove)(bp_pool *pool, const char *name);
};

static const struct kind buffer_kind = { "buffer", bp_name_remove };
static const struct kind channel_kind = { "channel", bp_channel_remove };
static const struct kind topic_kind = { "topic", bp_topic_remove };

static int ignore(void *context, const struct bp_destination_info *info)
{
	(void)context;
	(void)info;
	return 0;
}

static int fail_to_find(bp_pool *pool, const char *name, const struct kind *kind)
{
	const char *hint = "";

	if (bp_channel_list(pool, name, ignore, NULL) == 0)
		hint = "; --channels removes the channel";
	else if (bp_topic_list(pool, name, ignore, NULL) == 0)
		hint = "; --topics removes the topic";
	return bp_cli_fail("no %s is named '%s'%s", kind->noun, name, hint);
}

static int remove_one(bp_pool *pool, const char *name, const struct kind *kind)
{
	const int r = kind->remove(pool, name);

	if (r == -ENOENT || r == -EPROTOTYPE)
		return fail_to_find(pool, name, kind);
	if (r == -ENAMETOOLONG || !*name)
		return bp_cli_fail("a name has 1 to %d bytes, unlike '%.64s'", BP_NAME_MAX, name);
	if (r < 0)
		return bp_cli_fail("cannot remove '%s': %s", name, bp_strerror(r));
	return EXIT_SUCCESS;
}

int bp_cmd_rm(int argc, char **argv)
{
	bool channels = false;
	bool topics = false;
	const struct bp_cli_option options[] = {
		{ "channels", .help = "the names are those of channels", .flag = &channels },
		{ "topics", .help = "the names are those of topics", .flag = &topics },
		{ 0 },
	};
	const struct bp_cli cli = bp_cli_parse(argc, argv, options);
	const struct kind *kind = channels ? &channel_kind : &buffer_kind;

	if (channels && topics)
		return bp_cli_usage_error("give either --channels or --topics");
	if (topics)
		kind = &topic_kind;

	bp_cleanup(bp_cli_closep) bp_pool *pool = bp_cli_connect_swept(&cli);
	int status = EXIT_SUCCESS;

	if (!pool)
		return EXIT_FAILURE;
	for (int i = 0; i < cli.n_operands; i++)
		if (remove_one(pool, cli.operands[i], kind) != EXIT_SUCCESS)
			status = EXIT_FAILURE;
	return status;
}
