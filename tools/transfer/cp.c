#include <string.h>

#include "tools/transfer/rights.h"
#include "tools/transfer/transfer.h"

BP_COMMAND(cp, .operands = "SRC DST", .min_operands = 2, .max_operands = 2,
	   .summary = "copy a file through pool buffers with io_uring",
	   .details =
		   "DST may be a folder, and either may be - for the standard stream. A regular\n"
		   "DST appears, or is replaced, only when the copy is whole.\n");

static bool is_folder(const char *path)
{
	struct stat status;

	return strcmp(path, "-") != 0 && stat(path, &status) == 0 && S_ISDIR(status.st_mode);
}

int bp_cmd_cp(int argc, char **argv)
{
	bp_cleanup(bp_file_close) struct bp_file source = BP_FILE_INIT;
	bp_cleanup(bp_file_close) struct bp_file target = BP_FILE_INIT;
	struct bp_transfer transfer = { .source = &source, .target = &target };
	const struct bp_cli_option options[] = { BP_TRANSFER_OPTIONS(transfer.options), { 0 } };
	const struct bp_cli cli = bp_cli_parse(argc, argv, options);
	const char *from = cli.operands[0];
	const char *to = cli.operands[1];
	char inside[2 * PATH_MAX];

	if (bp_file_open_source(&source, from))
		return EXIT_FAILURE;
	if (is_folder(to) && strcmp(from, "-") != 0) {
		snprintf(inside, sizeof(inside), "%s/%s", to, basename(from));
		to = inside;
	}
	if (bp_file_is_at(&source, to))
		return bp_cli_fail("%s and %s are the same file", source.name, to);

	const mode_t mode = S_ISREG(source.status.st_mode)
				    ? bp_rights_plain_mode(source.fd, &source.status)
				    : DEFFILEMODE;
	bp_cleanup(bp_cli_closep) bp_pool *pool = bp_cli_connect(&cli);

	if (!pool || bp_file_open_target(&target, to, mode) || bp_transfer_run(pool, &transfer))
		return EXIT_FAILURE;
	return bp_file_commit(&target);
}
