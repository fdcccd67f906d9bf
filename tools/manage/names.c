/* Listing and removing named buffers and channels. */
#include <inttypes.h>
#include <string.h>

#include "tools/cli/cli.h"
#include "tools/cli/json.h"
#include "tools/inspect/snapshot.h"

BP_COMMAND(ls, .summary = "list the named buffers, or the channels",
	   .details =
		   "Control characters and invalid UTF-8 are shown as \\xNN. For the exact names,\n"
		   "use -0 or --json: bufpool ls -0 | xargs -0r bufpool rm --\n");

BP_COMMAND(
	rm, .operands = "NAME...", .min_operands = 1, .max_operands = INT_MAX,
	.summary = "remove named buffers, or channels and what they queue",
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

static void print_channels(const struct listing *listing, const struct bp_snapshot *snapshot)
{
	for (size_t i = 0; i < snapshot->n_channels; i++) {
		const struct bp_snapshot_channel *channel = &snapshot->channels[i];

		if (listing->details)
			printf("%5" PRIu64 " %5" PRIu64 " ", channel->depth, channel->capacity);
		print_name(listing, channel->name);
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

static json_t *channel_json(const void *item)
{
	const struct bp_snapshot_channel *channel = item;

	return json_pack("{so so sI sI}", "name", bp_json_text(channel->name), "name_hex",
			 hex_json(channel->name), "depth", channel->depth, "capacity",
			 channel->capacity);
}

int bp_cmd_ls(int argc, char **argv)
{
	struct listing listing = { 0 };
	bool channels = false;
	bool json = false;
	const struct bp_cli_option options[] = {
		{ "channels", .help = "list channels instead", .flag = &channels },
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

	bp_cleanup(bp_cli_closep) bp_pool *pool = bp_cli_connect(&cli);
	bp_cleanup(bp_snapshot_freep) struct bp_snapshot *snapshot =
		pool ? bp_snapshot_new_listing(pool) : NULL;

	if (!snapshot)
		return EXIT_FAILURE;
	if (json && channels)
		return bp_json_print(
			BP_JSON_ARRAY(snapshot->channels, snapshot->n_channels, channel_json));
	if (json)
		return bp_json_print(
			BP_JSON_ARRAY(snapshot->names, snapshot->n_names, buffer_json));
	if (channels)
		print_channels(&listing, snapshot);
	else
		print_buffers(&listing, snapshot);
	return EXIT_SUCCESS;
}

static bool is_channel(bp_pool *pool, const char *name)
{
	bp_cleanup(bp_snapshot_freep) struct bp_snapshot *snapshot = bp_snapshot_new_listing(pool);

	for (size_t i = 0; snapshot && i < snapshot->n_channels; i++)
		if (strcmp(snapshot->channels[i].name, name) == 0)
			return true;
	return false;
}

static int remove_one(bp_pool *pool, const char *name, bool channel)
{
	const int r = channel ? bp_channel_remove(pool, name) : bp_name_remove(pool, name);

	if (r == -ENOENT && !channel && is_channel(pool, name))
		return bp_cli_fail("no buffer is named '%s'; --channels removes the channel", name);
	if (r == -ENOENT)
		return bp_cli_fail("no %s is named '%s'", channel ? "channel" : "buffer", name);
	if (r == -ENAMETOOLONG || !*name)
		return bp_cli_fail("a name has 1 to %d bytes, unlike '%.64s'", BP_NAME_MAX, name);
	if (r < 0)
		return bp_cli_fail("cannot remove '%s': %s", name, bp_strerror(r));
	return EXIT_SUCCESS;
}

int bp_cmd_rm(int argc, char **argv)
{
	bool channels = false;
	const struct bp_cli_option options[] = {
		{ "channels", .help = "the names are those of channels", .flag = &channels },
		{ 0 },
	};
	const struct bp_cli cli = bp_cli_parse(argc, argv, options);
	bp_cleanup(bp_cli_closep) bp_pool *pool = bp_cli_connect(&cli);
	int status = EXIT_SUCCESS;

	if (!pool)
		return EXIT_FAILURE;
	for (int i = 0; i < cli.n_operands; i++)
		if (remove_one(pool, cli.operands[i], channels) != EXIT_SUCCESS)
			status = EXIT_FAILURE;
	return status;
}
