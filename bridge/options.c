#include "bridge/options.h"

#include <getopt.h>
#include <stdio.h>
#include <string.h>

#include <bufpool.h>

#include "bridge/log.h"
#include "bridge/names.h"

#define EXIT_USAGE 2
#define DEFAULT_PREFETCH 2U
#define PREFETCH_MAX 256U
#define REPLICAS_MAX 5U

#define refuse(...) (bridge_log(__VA_ARGS__), exit(EXIT_USAGE))

enum option_id {
	/* The first four are an enum bridge_direction, past the characters that getopt uses. */
	OPTION_ROUTE = 256,
	OPTION_AS = OPTION_ROUTE + BRIDGE_RECV_TOPIC + 1,
	OPTION_SERVER,
	OPTION_SOCKET,
	OPTION_PREFIX,
	OPTION_PREFETCH,
	OPTION_REPLICAS,
	OPTION_SPLIT_ABOVE,
	OPTION_METRICS,
	OPTION_CREDENTIALS,
	OPTION_TOKEN_FILE,
	OPTION_USER,
	OPTION_PASSWORD_FILE,
	OPTION_TLS_CA,
	OPTION_TLS_CERT,
	OPTION_TLS_KEY,
	OPTION_HELP,
	OPTION_VERSION,
};

static const struct option known[] = {
	{ "send-channel", required_argument, NULL, OPTION_ROUTE + BRIDGE_SEND_CHANNEL },
	{ "recv-channel", required_argument, NULL, OPTION_ROUTE + BRIDGE_RECV_CHANNEL },
	{ "send-topic", required_argument, NULL, OPTION_ROUTE + BRIDGE_SEND_TOPIC },
	{ "recv-topic", required_argument, NULL, OPTION_ROUTE + BRIDGE_RECV_TOPIC },
	{ "as", required_argument, NULL, OPTION_AS },
	{ "server", required_argument, NULL, OPTION_SERVER },
	{ "socket", required_argument, NULL, OPTION_SOCKET },
	{ "prefix", required_argument, NULL, OPTION_PREFIX },
	{ "prefetch", required_argument, NULL, OPTION_PREFETCH },
	{ "replicas", required_argument, NULL, OPTION_REPLICAS },
	{ "split-above", required_argument, NULL, OPTION_SPLIT_ABOVE },
	{ "metrics", required_argument, NULL, OPTION_METRICS },
	{ "credentials", required_argument, NULL, OPTION_CREDENTIALS },
	{ "token-file", required_argument, NULL, OPTION_TOKEN_FILE },
	{ "user", required_argument, NULL, OPTION_USER },
	{ "password-file", required_argument, NULL, OPTION_PASSWORD_FILE },
	{ "tls-ca", required_argument, NULL, OPTION_TLS_CA },
	{ "tls-cert", required_argument, NULL, OPTION_TLS_CERT },
	{ "tls-key", required_argument, NULL, OPTION_TLS_KEY },
	{ "help", no_argument, NULL, OPTION_HELP },
	{ "version", no_argument, NULL, OPTION_VERSION },
	{ 0 },
};

static const char help[] =
	"Usage: bufpool-bridge --server URL ROUTE... [OPTION]...\n"
	"Carry a pool's channels and topics to and from a NATS server.\n"
	"\n"
	"Routes, each of which may be repeated:\n"
	"  --send-channel NAME   move the channel's jobs to a JetStream work queue\n"
	"  --recv-channel NAME   take jobs from that queue for this pool's workers\n"
	"  --send-topic NAME     publish the topic's messages on a subject\n"
	"  --recv-topic NAME     publish that subject's messages on the topic\n"
	"  --as NAME             the server's name for the route before this option\n"
	"\n"
	"Options:\n"
	"  --server URL          nats://HOST:PORT or tls://HOST:PORT; may be repeated\n"
	"  --socket PATH         the pool's socket ($BUFPOOL_SOCKET, else the default)\n"
	"  --prefix WORD         the first word of every subject (bufpool)\n"
	"  --prefetch N          jobs that may wait here for a busy worker (2)\n"
	"  --replicas N          copies of a new work queue (3 on a cluster, else 1)\n"
	"  --split-above BYTES   send a larger message in pieces, even if it would fit\n"
	"  --metrics FILE        keep the counters in this file, for Prometheus\n"
	"  --credentials FILE    a NATS credentials file, with a JWT and its seed\n"
	"  --token-file FILE     a file that holds a token\n"
	"  --user NAME           a user name, together with\n"
	"  --password-file FILE  a file that holds the password\n"
	"  --tls-ca FILE         require TLS, and trust these authorities\n"
	"  --tls-cert FILE       require TLS, and show this certificate, together with\n"
	"  --tls-key FILE        its key\n"
	"  --help, --version\n"
	"\n"
	"See bufpool-bridge(8).\n";

static _Noreturn void inform(const char *text)
{
	exit(fputs(text, stdout) < 0 || fflush(stdout) != 0 ? EXIT_FAILURE : EXIT_SUCCESS);
}

static unsigned number(const char *option, const char *text, unsigned max)
{
	char *end;
	const unsigned long value = strtoul(text, &end, 10);

	if (text[0] < '0' || text[0] > '9' || *end || value < 1 || value > max)
		refuse("--%s needs a number from 1 to %u, not '%s'", option, max, BP_TEXT(text));
	return (unsigned)value;
}

static const char *name(const char *option, const char *text)
{
	if (strlen(text) > BP_NAME_MAX)
		refuse("--%s needs a name of at most %d bytes", option, BP_NAME_MAX);
	return text;
}

static void add_route(struct bridge_options *options, enum bridge_direction direction,
		      const char *text)
{
	if (options->n_routes == BRIDGE_ROUTES_MAX)
		refuse("a bridge has at most %u routes", BRIDGE_ROUTES_MAX);
	options->routes[options->n_routes++] =
		(struct bridge_route_options){ direction, text, text };
}

/* A list with commas is what other NATS programs take. */
static void add_servers(struct bridge_options *options, char *list)
{
	if (strchr(list, '@'))
		refuse("--server must not hold credentials, which every user could read; use "
		       "--token-file, or --user and --password-file");

	for (const char *url; (url = strsep(&list, ","));) {
		const char *scheme_end = strstr(url, "://");
		const char *host = scheme_end ? scheme_end + strlen("://") : url;

		if (scheme_end && strncmp(url, "nats:", 5) != 0 && strncmp(url, "tls:", 4) != 0)
			refuse("--server needs a nats:// or tls:// URL, not '%s'", BP_TEXT(url));
		/* libnats would take a missing host to mean this one. */
		if (!host[0] || host[0] == ':' || host[0] == '/')
			refuse("--server needs a host in '%s'", BP_TEXT(url));
		if (options->n_servers == BRIDGE_SERVERS_MAX)
			refuse("a bridge has at most %u servers", BRIDGE_SERVERS_MAX);
		options->servers[options->n_servers++] = url;
		options->has_tls_url |= strncmp(url, "tls://", strlen("tls://")) == 0;
	}
}

static void take(struct bridge_options *options, const struct option *option, char *value)
{
	const char **const texts[] = {
		[OPTION_SOCKET] = &options->socket_path,
		[OPTION_PREFIX] = &options->prefix,
		[OPTION_METRICS] = &options->metrics_file,
		[OPTION_CREDENTIALS] = &options->credentials_file,
		[OPTION_TOKEN_FILE] = &options->token_file,
		[OPTION_USER] = &options->user,
		[OPTION_PASSWORD_FILE] = &options->password_file,
		[OPTION_TLS_CA] = &options->tls_ca_file,
		[OPTION_TLS_CERT] = &options->tls_cert_file,
		[OPTION_TLS_KEY] = &options->tls_key_file,
	};

	if (!value[0])
		refuse("--%s needs a value", option->name);
	if (option->val < OPTION_AS) {
		add_route(options, (enum bridge_direction)(option->val - OPTION_ROUTE),
			  name(option->name, value));
	} else if (option->val == OPTION_AS) {
		if (options->n_routes == 0)
			refuse("--as must follow the route that it renames");
		options->routes[options->n_routes - 1].remote_name = name(option->name, value);
	} else if (option->val == OPTION_SERVER) {
		add_servers(options, value);
	} else if (option->val == OPTION_PREFETCH) {
		options->prefetch = number(option->name, value, PREFETCH_MAX);
	} else if (option->val == OPTION_SPLIT_ABOVE) {
		options->split_above_bytes = number(option->name, value, INT32_MAX);
	} else if (option->val == OPTION_REPLICAS) {
		options->replicas = number(option->name, value, REPLICAS_MAX);
	} else {
		*texts[option->val] = value;
	}
}

static void check_pair(const struct bridge_route_options *a, const struct bridge_route_options *b)
{
	const bool a_is_topic = bridge_is_topic(a->direction);

	if (strcmp(a->name, b->name) != 0)
		return;
	if (a_is_topic != bridge_is_topic(b->direction))
		refuse("'%s' cannot be both a channel and a topic", BP_TEXT(a->name));
	if (a->direction == b->direction && strcmp(a->remote_name, b->remote_name) == 0)
		refuse("the route for '%s' is given twice", BP_TEXT(a->name));
	if (a->direction != b->direction && !a_is_topic &&
	    strcmp(a->remote_name, b->remote_name) == 0)
		refuse("sending and receiving the channel '%s' would pass its jobs in a circle; "
		       "submit them to another, with --send-channel OTHER --as '%s'",
		       BP_TEXT(a->name), BP_TEXT(a->remote_name));
}

static void check(const struct bridge_options *options)
{
	const size_t prefix_bytes = strlen(options->prefix);

	if (options->n_servers == 0)
		refuse("--server is missing; there is no default");
	if (options->n_routes == 0)
		refuse("nothing to carry: give --send-channel, --recv-channel, --send-topic or "
		       "--recv-topic");
	if (prefix_bytes > BRIDGE_PREFIX_MAX ||
	    strspn(options->prefix, BRIDGE_PLAIN_BYTES) < prefix_bytes)
		refuse("--prefix needs at most %u letters, digits, '-' and '_'", BRIDGE_PREFIX_MAX);
	if (!options->user != !options->password_file)
		refuse("--user and --password-file need each other");
	if (!options->tls_cert_file != !options->tls_key_file)
		refuse("--tls-cert and --tls-key need each other");
	if (!!options->credentials_file + !!options->token_file + !!options->user > 1)
		refuse("give only one of --credentials, --token-file and --user");
	for (size_t i = 0; i < options->n_routes; i++)
		for (size_t j = 0; j < i; j++)
			check_pair(&options->routes[j], &options->routes[i]);
}

/* The argument up to any "=", since someone may try --password=SECRET. */
static _Noreturn void refuse_word(char *word, const char *why)
{
	word[strcspn(word, "=")] = '\0';
	refuse("%s '%s' (see 'bufpool-bridge --help')", why, BP_TEXT(word));
}

void bridge_options_parse(struct bridge_options *options, int argc, char **argv)
{
	*options = (struct bridge_options){ .prefix = "bufpool",
					    .prefetch = DEFAULT_PREFETCH,
					    .split_above_bytes = UINT64_MAX };

	for (int at = optind, index = 0, id;
	     (id = getopt_long(argc, argv, "+:", known, &index)) >= 0; at = optind) {
		/* An abbreviation would take "--password SECRET" for a file's name, and log it. */
		if (id == '?' ||
		    (id != ':' && strcspn(argv[at] + 2, "=") != strlen(known[index].name)))
			refuse_word(argv[at], "unknown option");
		if (id == OPTION_HELP)
			inform(help);
		if (id == OPTION_VERSION)
			inform("bufpool-bridge " BP_VERSION_STRING "\n");
		if (id == ':' || (optind == at + 2 && strncmp(optarg, "--", 2) == 0))
			refuse_word(argv[at], "a value is missing after");
		take(options, &known[index], optarg);
	}
	if (optind < argc)
		refuse("argument %d is no option (see 'bufpool-bridge --help')", optind);
	check(options);
}
