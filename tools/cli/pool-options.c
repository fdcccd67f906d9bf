#include "tools/cli/pool-options.h"

#include "tools/cli/cli.h"

struct bp_config_request bp_pool_options_parse(struct bp_config *config, int argc, char **argv)
{
	struct bp_config_request request;
	struct bp_config_error error;

	unsetenv("BUFPOOL_SOCKET");
	if (bp_config_load(config, argc, argv, &request, &error) < 0)
		exit(bp_cli_report(error.usage ? BP_EXIT_USAGE : EXIT_FAILURE, error.text));

	switch (request.action) {
	case BP_CONFIG_RUN:
		return request;
	case BP_CONFIG_CHECK:
		/* In a real run, the daemon reads the same options and gives the warnings. */
		for (size_t i = 0; i < config->n_warnings; i++)
			fprintf(stderr, "bufpool: warning: %s\n", config->warnings[i].text);
		bp_config_print(config, stdout);
		break;
	case BP_CONFIG_HELP:
		bp_cli_print_usage();
		bp_config_print_options(stdout);
		break;
	case BP_CONFIG_VERSION:
		bp_cli_print_version();
		break;
	}
	exit(bp_cli_finish(EXIT_SUCCESS));
}
