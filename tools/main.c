/* Finds the command's name among the arguments and runs it. */
#include <fcntl.h>
#include <string.h>

#include "config/args.h"
#include "tools/cli/cli.h"

static void print_help(void)
{
	puts("Usage: bufpool [--socket PATH] COMMAND [ARGUMENT...]\n\n"
	     "Use and inspect a shared-memory buffer pool.\n\nCommands:");
	for (const struct bp_command *command = bp_command_first(); command;
	     command = command->next)
		printf("  %-10s %s\n", command->name, command->summary);
	puts("\nEvery command takes --socket PATH, --help and --version. Without --socket,\n"
	     "the pool is $BUFPOOL_SOCKET, else " BP_DEFAULT_SOCKET ".");
}

static int dispatch(int argc, char **argv)
{
	struct bp_args args = { .argc = argc, .argv = argv, .index = 1 };
	bool help = false;
	bool version = false;

	while (bp_args_next(&args)) {
		if (bp_args_is(&args, "help"))
			help = true;
		else if (bp_args_is(&args, "version"))
			version = true;
		else if (!bp_args_is(&args, "socket"))
			return bp_cli_usage_error("unknown option '%s'", args.word);
		else if (!bp_args_value(&args))
			return bp_cli_usage_error("--socket needs a value");
	}
	if (args.index >= argc) {
		if (help)
			print_help();
		else if (version)
			bp_cli_print_version();
		return help || version ? EXIT_SUCCESS : bp_cli_usage_error("expected a command");
	}

	char *name = argv[args.index];
	memmove(argv + 2, argv + 1, (size_t)(args.index - 1) * sizeof(*argv));
	argv[1] = name;
	for (const struct bp_command *command = bp_command_first(); command;
	     command = command->next)
		if (strcmp(command->name, name) == 0)
			return bp_command_run(command, argc - 1, argv + 1);
	return bp_cli_usage_error("unknown command '%s'", name);
}

/*
 * The region must not get the number of a closed standard stream, or output would overwrite it.
 * What takes such a number here can be neither read nor written.
 */
static void plug_closed_streams(void)
{
	int fd;

	do
		fd = open("/", O_PATH | O_CLOEXEC);
	while (fd >= 0 && fd <= STDERR_FILENO);
	bp_closep(&fd);
}

int main(int argc, char **argv)
{
	plug_closed_streams();
	return bp_cli_finish(dispatch(argc, argv));
}
