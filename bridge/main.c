/* bufpool-bridge: carries a pool's channels and topics to and from NATS, in the foreground. */
#include <malloc.h>
#include <sched.h>
#include <signal.h>

#include "bridge/session.h"

#define CONNECT_PAUSE_MS 250
#define POOL_PAUSE_NS (250 * BP_NS_PER_MS)

static _Atomic bool quitting, refused;

/* The connection whose waits end when the bridge must quit. */
static pthread_mutex_t pool_mutex = PTHREAD_MUTEX_INITIALIZER;
static bp_pool *current_pool;

static void set_current_pool(bp_pool *pool)
{
	pthread_mutex_lock(&pool_mutex);
	current_pool = pool;
	pthread_mutex_unlock(&pool_mutex);
}

static void quit(void)
{
	pthread_mutex_lock(&pool_mutex);
	quitting = true;
	bp_interrupt(current_pool);
	pthread_mutex_unlock(&pool_mutex);
}

static void on_refusal(void)
{
	refused = true;
	quit();
}

static void *await_signal(void *signals)
{
	int number;

	sigwait(signals, &number);
	quit();
	return NULL;
}

/* Before libnats starts its threads, so that they all block these signals. */
static bool catch_signals(void)
{
	static sigset_t signals;
	pthread_t thread;

	(void)signal(SIGPIPE, SIG_IGN);
	sigemptyset(&signals);
	sigaddset(&signals, SIGINT);
	sigaddset(&signals, SIGTERM);
	pthread_sigmask(SIG_BLOCK, &signals, NULL);
	if (pthread_create(&thread, NULL, await_signal, &signals) == 0)
		return pthread_detach(thread) == 0;
	bridge_log("cannot start a thread");
	return false;
}

/*
 * Makes the first connection to a server, and then only waits. A wait on an empty poll set ends
 * when the connection is interrupted, or the pool has been replaced.
 */
static int supervise(struct bridge_session *session)
{
	struct bp_poll_event event;
	bp_poll *poll = NULL;
	size_t n;

	int r = bp_poll_open(session->pool, &poll);
	while (r == 0 && !quitting) {
		if (!session->server->connection &&
		    bridge_server_connect(session->server) == -EACCES)
			on_refusal();
		r = bp_poll_wait(poll, &event, 1, &n,
				 session->server->connection ? -1 : CONNECT_PAUSE_MS);
		if (r == -ETIMEDOUT)
			r = 0;
	}
	bp_poll_close(poll);
	if (r < 0 && r != -EINTR && r != -EREMCHG) {
		bridge_log("cannot wait on the pool: %s", bp_strerror(r));
		return r;
	}
	return 0;
}

/* Returns when the pool has been replaced or the bridge must quit; false after an error. */
static bool run_session(struct bridge_session *session)
{
	static struct bridge_route routes[BRIDGE_ROUTES_MAX];

	set_current_pool(session->pool);

	const bool ended_well = bridge_session_start(session, routes) && supervise(session) == 0;
	bridge_session_stop(session, routes);
	set_current_pool(NULL);
	bp_close(session->pool);
	return ended_well && !session->failed;
}

static const char *socket_path_of(const struct bridge_options *options)
{
	const char *path = options->socket_path ? options->socket_path : getenv("BUFPOOL_SOCKET");

	return path && path[0] ? path : BP_DEFAULT_SOCKET;
}

/* At the start, a pool that is not there is a mistake. Later, its daemon is being restarted. */
static bool serve(const struct bridge_options *options, struct bridge_server *server)
{
	const char *path = socket_path_of(options);

	for (bool first = true; !quitting; first = false) {
		struct bridge_session session = { .options = options, .server = server };
		const int r = bp_connect(path, &session.pool);

		if (r < 0 && (first || r == -EACCES)) {
			bridge_log("cannot connect to the pool at %s: %s", BP_TEXT(path),
				   bp_strerror(r));
			return false;
		}
		if (r < 0) {
			bp_pause_ns(POOL_PAUSE_NS);
			continue;
		}
		bridge_session_identify(&session, path);
		if (!run_session(&session))
			return false;
		if (!quitting)
			bridge_log("the pool has been replaced; connecting again");
	}
	return !refused;
}

/* libnats allocates each message, and glibc would return that memory and fault it in again. */
static void keep_freed_memory(void)
{
	mallopt(M_TRIM_THRESHOLD, 16 << 20);
	mallopt(M_MMAP_THRESHOLD, 4 << 20);
}

/*
 * On a busy host, a thread that is woken for one message then waits for its turn on a CPU, and
 * finds many. A policy that the operator chose stays; the systemd unit sets this one itself.
 */
static void prefer_batches(void)
{
	if (sched_getscheduler(0) == SCHED_OTHER)
		(void)sched_setscheduler(0, SCHED_BATCH, &(struct sched_param){ 0 });
}

int main(int argc, char **argv)
{
	static struct bridge_options options;
	static struct bridge_server server;

	bridge_options_parse(&options, argc, argv);
	keep_freed_memory();
	prefer_batches();
	if (!catch_signals())
		return EXIT_FAILURE;

	const bool served =
		bridge_server_init(&server, &options, on_refusal) && serve(&options, &server);
	bridge_server_fini(&server);
	return served ? EXIT_SUCCESS : EXIT_FAILURE;
}
