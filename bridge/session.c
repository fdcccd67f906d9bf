#include "bridge/session.h"

#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

#include "bridge/channel.h"
#include "bridge/topic.h"
#include "util/hash.h"

#define RETRY_NS (250 * BP_NS_PER_MS)

static const struct {
	struct bp_endpoint_options options;
	int (*run)(struct bridge_route *route);
} kinds[] = {
	[BRIDGE_SEND_CHANNEL] = { { .role = BP_WORKER }, bridge_send_channel },
	[BRIDGE_RECV_CHANNEL] = { { .role = BP_SENDER }, bridge_recv_channel },
	[BRIDGE_SEND_TOPIC] = { { .role = BP_SUBSCRIBER }, bridge_send_topic },
	[BRIDGE_RECV_TOPIC] = { { .role = BP_PUBLISHER, .origin = BRIDGE_ORIGIN },
				bridge_recv_topic },
};

/* By this boot of the host, and the socket's folder and name: a restarted daemon keeps those. */
void bridge_session_identify(struct bridge_session *session, const char *socket_path)
{
	char boot[64] = "", path[PATH_MAX] = "", text[sizeof(boot) + sizeof(path) + 64];
	FILE *file = fopen("/proc/sys/kernel/random/boot_id", "re");
	struct stat folder = { 0 };

	if (!file || !fgets(boot, sizeof(boot), file))
		gethostname(boot, sizeof(boot) - 1);
	if (file)
		(void)fclose(file);

	char *slash = realpath(socket_path, path) ? strrchr(path, '/') : NULL;
	if (slash) {
		*slash = '\0';
		stat(path[0] ? path : "/", &folder);
	}
	(void)snprintf(text, sizeof(text), "%s %ju %ju %s", boot, (uintmax_t)folder.st_dev,
		       (uintmax_t)folder.st_ino, slash ? slash + 1 : socket_path);
	(void)snprintf(session->pool_id, sizeof(session->pool_id), "%016" PRIx64,
		       bp_hash(text, strlen(text)));
}

static int open_endpoint(struct bridge_route *route)
{
	const struct bp_endpoint_options *options = &kinds[route->options->direction].options;

	bp_endpoint_close(route->endpoint);
	route->endpoint = NULL;
	return bp_endpoint_open(route->session->pool, route->options->name, options,
				sizeof(*options), &route->endpoint);
}

static void *run(void *argument)
{
	struct bridge_route *route = argument;
	struct bridge_session *session = route->session;
	int r;

	do {
		r = kinds[route->options->direction].run(route);
		if (r == -EAGAIN)
			bp_pause_ns(RETRY_NS);
		if (r == -EPIPE) {
			bridge_route_log(route, "it was removed; creating it again");
			r = open_endpoint(route);
		}
	} while ((r == 0 || r == -EAGAIN) && !session->stopping);

	if (r != -EINTR && r != -EREMCHG && !session->stopping) {
		bridge_route_log(route, "cannot go on: %s", bp_strerror(r));
		session->failed = true;
	}
	/* That ends the main thread's wait, and it then stops the other routes. */
	bp_interrupt(session->pool);
	nats_ReleaseThreadMemory();
	return NULL;
}

bool bridge_session_start(struct bridge_session *session, struct bridge_route *routes)
{
	const struct bridge_options *options = session->options;

	for (size_t i = 0; i < options->n_routes; i++) {
		routes[i] =
			(struct bridge_route){ .session = session, .options = &options->routes[i] };
		bridge_subject(routes[i].subject, options->prefix, routes[i].options);
	}
	for (struct bridge_route *route = routes; route < routes + options->n_routes; route++) {
		int r = open_endpoint(route);

		if (r == 0)
			r = -pthread_create(&route->thread, NULL, run, route);
		if (r < 0) {
			bridge_route_log(route, "cannot open it: %s", bp_strerror(r));
			return false;
		}
		route->running = true;
	}
	return true;
}

void bridge_session_stop(struct bridge_session *session, struct bridge_route *routes)
{
	session->stopping = true;
	bp_interrupt(session->pool);
	for (size_t i = 0; i < session->options->n_routes; i++)
		if (routes[i].running)
			pthread_join(routes[i].thread, NULL);
}
