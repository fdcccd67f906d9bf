/*
 * A TCP service on loopback that sends back what it gets, in capitals, and outlives its workers.
 *
 * The front process receives into pool buffers and hands them to workers, which change them in
 * place and hand them back. The front keeps a reference to each, so when a worker dies it just
 * hands out again whatever has not come back; doing a job twice does no harm.
 *
 * The front sleeps in bp_ring_wait() alone. The ring accepts, receives, sends and closes, drops
 * clients that stall, and polls the channel of results and the signals.
 *
 *	bufpool run -- shout 7000 &
 *	echo hello | socat - TCP:127.0.0.1:7000
 */
#include <errno.h>
#include <netinet/in.h>
#include <poll.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <sys/signalfd.h>
#include <sys/wait.h>

#include "examples/demo/example.h"

#define N_WORKERS 3
#define MAX_CLIENTS 256
#define IDLE_MS 60000

/* An operation on a client has the client's index as its tag. These are the tags of the others. */
enum tag {
	TAG_ACCEPT = MAX_CLIENTS,
	TAG_RESULTS,
	TAG_SIGNALS,
	N_TAGS,
};

/* Each client has one buffer at a time, which goes round these states. */
enum state {
	UNUSED,
	RECEIVING,
	NEEDS_WORKER,
	WITH_WORKER,
	SENDING,
	CLOSING,
};

static struct client {
	enum state state;
	int socket;
	bp_handle job;
} clients[MAX_CLIENTS];

static pid_t workers[N_WORKERS];
static char jobs_name[32];
static char results_name[32];

static struct {
	bp_pool *pool;
	bp_ring *ring;
	bp_channel *jobs;
	bp_channel *results;
	int listener;
	int signals;
	int results_fd;
	bool accepting;
} front;

static void worker(bp_pool *pool)
{
	bp_channel *jobs = open_channel(pool, jobs_name, MAX_CLIENTS);
	bp_channel *results = open_channel(pool, results_name, MAX_CLIENTS);
	sigset_t none;

	sigemptyset(&none);
	sigprocmask(SIG_SETMASK, &none, NULL);

	for (;;) {
		struct bp_buf buf;

		check(bp_recv(jobs, &buf, -1), "take a job");
		for (uint8_t *c = buf.data, *end = c + buf.size; c < end; c++) {
			const uint8_t letter = *c;

			if (letter >= 'a' && letter <= 'z')
				*c = letter - ('a' - 'A');
		}
		check(bp_send(results, buf.handle, -1), "return a job");
	}
}

/* Starts one in the place of the worker `dead`, or with 0 in every empty place. */
static void replace_workers(pid_t dead)
{
	for (size_t i = 0; i < N_WORKERS; i++) {
		if (workers[i] != dead)
			continue;
		workers[i] = spawn(worker, false);
		printf("worker %d started\n", workers[i]);
	}
}

static uint64_t tag_of(const struct client *client)
{
	return (uint64_t)(client - clients);
}

/* Takes the result of the call that has queued the client's next operation. */
static void await(struct client *client, enum state state, int queued)
{
	check(queued, "queue I/O");
	check(bp_ring_set_timeout(front.ring, tag_of(client), IDLE_MS), "set a timeout");
	client->state = state;
}

static void receive(struct client *client)
{
	await(client, RECEIVING, bp_ring_recv(front.ring, client->socket, 0, tag_of(client)));
}

static struct client *find_client(enum state state, bp_handle job)
{
	for (size_t i = 0; i < MAX_CLIENTS; i++)
		if (clients[i].state == state && clients[i].job == job)
			return &clients[i];
	return NULL;
}

/* While every place is taken, new clients wait in the listener's backlog. */
static void accept_if_room(void)
{
	if (front.accepting || !find_client(UNUSED, 0))
		return;
	check(bp_ring_accept(front.ring, front.listener, 0, TAG_ACCEPT), "accept");
	front.accepting = true;
}

static void welcome(const struct bp_completion *done)
{
	struct client *client = find_client(UNUSED, 0);

	if (done->error < 0)
		errx(1, "cannot accept: %s", strerror(-done->error));
	front.accepting = false;
	client->socket = done->value;
	receive(client);
}

static void serve(struct client *client, const struct bp_completion *done)
{
	if (client->state == CLOSING) {
		client->state = UNUSED;
	} else if (done->error < 0 || (done->flags & BP_COMPLETION_EOF)) {
		await(client, CLOSING, bp_ring_close_fd(front.ring, client->socket, done->tag));
	} else if (client->state == RECEIVING) {
		client->job = done->buf.handle;
		client->state = NEEDS_WORKER;
	} else {
		receive(client);
	}
}

/* A poll completes once, so each is queued again when its event has been handled. */
static void watch(int fd, enum tag tag)
{
	check(bp_ring_poll(front.ring, fd, POLLIN, tag), "poll");
}

static void take_results(void)
{
	struct bp_buf buf;

	while (bp_recv(front.results, &buf, 0) == 0) {
		/* Nobody waits for the second result of a job that was handed out twice. */
		struct client *client = find_client(WITH_WORKER, buf.handle);

		if (client) {
			await(client, SENDING,
			      bp_ring_send(front.ring, client->socket, &buf, 0, tag_of(client)));
			check(bp_release(front.pool, client->job), "release");
			client->job = 0;
		}
		check(bp_release(front.pool, buf.handle), "release");
	}
	watch(front.results_fd, TAG_RESULTS);
}

/* If the channel is full, results are on their way, and will bring us here again. */
static void hand_out_jobs(void)
{
	for (size_t i = 0; i < MAX_CLIENTS; i++) {
		if (clients[i].state != NEEDS_WORKER)
			continue;
		check(bp_retain(front.pool, clients[i].job, NULL), "share a job");
		if (bp_send(front.jobs, clients[i].job, 0) == 0)
			clients[i].state = WITH_WORKER;
		else
			check(bp_release(front.pool, clients[i].job), "release");
	}
}

/* Replaces the workers that were killed. Returns false when it is time to stop. */
static bool take_signals(void)
{
	struct signalfd_siginfo signal;
	int status;

	while (read(front.signals, &signal, sizeof(signal)) > 0)
		if (signal.ssi_signo != SIGCHLD)
			return false;
	for (pid_t pid; (pid = waitpid(-1, &status, WNOHANG)) > 0;) {
		if (!WIFSIGNALED(status))
			errx(1, "worker %d gave up", pid);
		printf("worker %d died\n", pid);
		replace_workers(pid);
		for (size_t i = 0; i < MAX_CLIENTS; i++)
			if (clients[i].state == WITH_WORKER)
				clients[i].state = NEEDS_WORKER;
	}
	watch(front.signals, TAG_SIGNALS);
	return true;
}

/* Sleeps until something has happened, and deals with it. Returns false when it is time to stop. */
static bool take_completions(void)
{
	struct bp_completion done[N_TAGS];
	size_t n;

	check(bp_ring_wait(front.ring, done, N_TAGS, &n, -1), "wait");
	for (size_t i = 0; i < n; i++) {
		if (done[i].tag < MAX_CLIENTS)
			serve(&clients[done[i].tag], &done[i]);
		else if (done[i].tag == TAG_ACCEPT)
			welcome(&done[i]);
		else if (done[i].tag == TAG_RESULTS)
			take_results();
		else if (!take_signals())
			return false;
	}
	return true;
}

static void listen_on(uint16_t port)
{
	struct sockaddr_in address = { .sin_family = AF_INET,
				       .sin_port = htons(port),
				       .sin_addr.s_addr = htonl(INADDR_LOOPBACK) };
	socklen_t size = sizeof(address);
	const int yes = 1;

	front.listener = socket(AF_INET, SOCK_STREAM, 0);
	if (front.listener < 0 ||
	    setsockopt(front.listener, SOL_SOCKET, SO_REUSEADDR, &yes, sizeof(yes)) < 0 ||
	    bind(front.listener, (struct sockaddr *)&address, size) < 0 ||
	    listen(front.listener, SOMAXCONN) < 0 ||
	    getsockname(front.listener, (struct sockaddr *)&address, &size) < 0)
		err(1, "cannot listen on port %u", port);
	printf("listening on 127.0.0.1:%u\n", ntohs(address.sin_port));
}

static void set_up(uint16_t port)
{
	const struct bp_ring_options options = { .depth = N_TAGS, .n_recv_buffers = 32 };
	sigset_t signals;

	sigemptyset(&signals);
	sigaddset(&signals, SIGCHLD);
	sigaddset(&signals, SIGINT);
	sigaddset(&signals, SIGTERM);
	sigprocmask(SIG_BLOCK, &signals, NULL);
	front.signals = signalfd(-1, &signals, SFD_NONBLOCK);
	if (front.signals < 0)
		err(1, "signalfd");
	front.pool = connect_pool();
	listen_on(port);

	snprintf(jobs_name, sizeof(jobs_name), "shout.%d.jobs", getpid());
	snprintf(results_name, sizeof(results_name), "shout.%d.results", getpid());
	front.jobs = open_channel(front.pool, jobs_name, MAX_CLIENTS);
	front.results = open_channel(front.pool, results_name, MAX_CLIENTS);
	check(bp_ring_open(front.pool, &options, sizeof(options), &front.ring), "open a ring");

	check(bp_channel_fd(front.results, BP_CHANNEL_MESSAGE, &front.results_fd),
	      "watch a channel");
	watch(front.results_fd, TAG_RESULTS);
	watch(front.signals, TAG_SIGNALS);
}

int main(int argc, char **argv)
{
	char *end = NULL;
	const unsigned long port = argc == 2 ? strtoul(argv[1], &end, 10) : 0;

	if (argc != 2 || end == argv[1] || *end || port > UINT16_MAX) {
		fputs("Usage: bufpool run -- shout PORT    (0 picks a free port)\n", stderr);
		return 2;
	}
	setlinebuf(stdout);
	set_up((uint16_t)port);
	replace_workers(0);

	do {
		accept_if_room();
		hand_out_jobs();
	} while (take_completions());

	/* The workers go first: they would take the removal of their channels for a failure. */
	for (size_t i = 0; i < N_WORKERS; i++) {
		kill(workers[i], SIGKILL);
		waitpid(workers[i], NULL, 0);
	}
	bp_channel_remove(front.pool, jobs_name);
	bp_channel_remove(front.pool, results_name);
	bp_close(front.pool);
	return 0;
}
