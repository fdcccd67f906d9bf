/* Listing and removing named buffers and channels. */
#include <inttypes.h>
#include <string.h>

#include "tools/cli/cli.h"
#include "tools/inspect/snapshot.h"

BP_COMMAND(ls, .summary = "list the named buffers, or the channels");

BP_COMMAND(
	rm, .operands = "NAME...", .min_operands = 1, .max_operands = INT_MAX,
	.summary = "remove named buffers, or channels and what they queue",
	.details = "A buffer that a client also holds lives on until that client releases it.\n");

int bp_cmd_ls(int argc, char **argv)
{
	bool channels = false;
	bool details = false;
	const struct bp_cli_option options[] = {
		{ "channels", .help = "list channels instead", .flag = &channels },
		{ "long", .help = "put size and handle, or depth and capacity, first",
		  .flag = &details },
		{ 0 },
	};
	const struct bp_cli cli = bp_cli_parse(argc, argv, options);
	bp_cleanup(bp_cli_closep) bp_pool *pool = bp_cli_connect(&cli);
	bp_cleanup(bp_snapshot_freep) struct bp_snapshot *snapshot =
		pool ? bp_snapshot_new_listing(pool) : NULL;

	if (!snapshot)
		return EXIT_FAILURE;
	for (size_t i = 0; channels && i < snapshot->n_channels; i++) {
		const struct bp_snapshot_channel *channel = &snapshot->channels[i];

		if (details)
			printf("%5" PRIu64 " %5" PRIu64 " ", channel->depth, channel->capacity);
		puts(BP_TEXT(channel->name));
	}
	for (size_t i = 0; !channels && i < snapshot->n_names; i++) {
		const struct bp_name_info *name = &snapshot->names[i];

		if (details)
			printf("%12" PRIu64 " " BP_HANDLE_FORMAT " ", name->size, name->handle);
		puts(BP_TEXT(name->name));
	}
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
