#include "tests/crash/fixture.h"

#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <sys/wait.h>

#include "shm/region/clients.h"

#define FIRST_INHERITED_FD 3

struct launch {
	const struct fixture *fixture;
	char *setting;
	struct sockaddr_un store; /* has a path if the daemon is to store a new region */
};

int fixture_setup(void **state)
{
	struct fixture *fixture = calloc(1, sizeof(*fixture));
	const char *policy = getenv("BUFPOOL_TEST_POLICY");
	void *daemon = NULL;

	if (!fixture || test_daemon_setup(&daemon) < 0) {
		free(fixture);
		return -1;
	}
	*fixture = (struct fixture){
		.daemon = daemon,
		.ledger_fd = memfd_create("ledger", 0),
		.size = "2M",
		.decay = "3600s",
		.policy = policy && policy[0] ? policy : "buddy",
		.region_fd = -1,
	};
	*state = fixture;
	test_ok(ftruncate(fixture->ledger_fd, sizeof(struct ledger)));
	fixture->ledger = mmap(NULL, sizeof(struct ledger), PROT_READ | PROT_WRITE, MAP_SHARED,
			       fixture->ledger_fd, 0);
	test_true(fixture->ledger != MAP_FAILED);
	return 0;
}

int fixture_teardown(void **state)
{
	struct fixture *fixture = *state;
	void *daemon = fixture->daemon;

	bp_closep(&fixture->region_fd);
	bp_closep(&fixture->ledger_fd);
	munmap(fixture->ledger, sizeof(*fixture->ledger));
	free(fixture);
	return test_daemon_teardown(&daemon);
}

void fixture_path(const struct fixture *fixture, const char *name, char path[FIXTURE_PATH_BYTES])
{
	(void)snprintf(path, FIXTURE_PATH_BYTES, "%s/%s", fixture->daemon->dir, name);
}

static void pass_on(int region_fd)
{
	char pid[16];

	test_require(dup2(region_fd, FIRST_INHERITED_FD) >= 0);
	test_require(fcntl(FIRST_INHERITED_FD, F_SETFD, 0) == 0);
	(void)snprintf(pid, sizeof(pid), "%d", getpid());
	setenv("LISTEN_PID", pid, 1);
	setenv("LISTEN_FDS", "1", 1);
}

static int become_daemon(void *argument)
{
	const struct launch *launch = argument;
	const struct fixture *fixture = launch->fixture;
	const int log = open(fixture->daemon->log, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);
	char program[PATH_MAX];

	test_require(log >= 0 && dup2(log, STDERR_FILENO) >= 0);
	if (launch->setting)
		putenv(launch->setting);
	if (launch->store.sun_path[0])
		setenv("NOTIFY_SOCKET", launch->store.sun_path, 1);
	if (fixture->region_fd >= 0)
		pass_on(fixture->region_fd);

	test_built_path(program,
			launch->setting ? "tests/crash/mortal-bufpoold" : "daemon/bufpoold");
	execl(program, program, "--socket", fixture->daemon->socket, "--socket-mode", "0666",
	      "--size", fixture->size, "--page-size", "4K", "--max-order", "4", "--arenas", "3",
	      "--decay", fixture->decay, "--policy", fixture->policy,
	      fixture->backing_file[0] ? "--backing-file" : NULL, fixture->backing_file, NULL);
	perror(program);
	return EXIT_FAILURE;
}

/* The descriptor that the next notification carries, or -1. */
static int receive_descriptor(int store_fd)
{
	alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))];
	struct msghdr message = { .msg_control = control, .msg_controllen = sizeof(control) };
	int fd = -1;

	if (recvmsg(store_fd, &message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC) >= 0 &&
	    message.msg_controllen > 0)
		memcpy(&fd, CMSG_DATA((struct cmsghdr *)control), sizeof(fd));
	return fd;
}

void fixture_launch(struct fixture *fixture, char *setting)
{
	struct launch launch = { fixture, setting, { .sun_family = AF_UNIX } };

	if (fixture->backing_file[0] || fixture->region_fd >= 0) {
		fixture->daemon->pid = test_fork(become_daemon, &launch);
		return;
	}

	bp_cleanup(bp_closep) int store_fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
	(void)snprintf(launch.store.sun_path, sizeof(launch.store.sun_path), "%s.store",
		       fixture->daemon->socket);
	test_ok(bind(store_fd, (const struct sockaddr *)&launch.store, sizeof(launch.store)));
	fixture->daemon->pid = test_fork(become_daemon, &launch);
	test_eventually((fixture->region_fd = receive_descriptor(store_fd)) >= 0);
	test_ok(unlink(launch.store.sun_path));
}

void fixture_start(struct fixture *fixture)
{
	fixture_launch(fixture, NULL);
	bp_close(fixture_connect(fixture));
}

void fixture_kill(struct fixture *fixture)
{
	test_ok(kill(fixture->daemon->pid, SIGKILL));
	test_true(fixture_reap(fixture->daemon->pid));
}

bp_pool *fixture_connect(const struct fixture *fixture)
{
	bp_pool *pool = NULL;
	int r;

	for (unsigned tries = 0; (r = bp_connect(fixture->daemon->socket, &pool)) < 0; tries++) {
		if (r != -ENOENT && r != -ECONNREFUSED && r != -ECONNRESET)
			test_fail("cannot connect: %s", bp_strerror(r));
		test_pause(tries, "a daemon answers");
	}
	return pool;
}

unsigned fixture_count_clients(const bp_pool *pool)
{
	const struct bp_region *region = &pool->region;
	struct bp_client_info info;
	unsigned n = 0;

	for (unsigned slot = BP_FIRST_CLIENT_SLOT; slot < bp_client_slots_end(region); slot++)
		n += bp_client_read(region, slot, &info);
	return n;
}

void fixture_await_clients(bp_pool *pool, unsigned n_clients)
{
	test_eventually(fixture_count_clients(pool) == n_clients);
}

uint64_t fixture_count_threads(const bp_pool *pool)
{
	uint64_t n = 0;

	for (uint32_t arena = 0; arena < pool->region.n_arenas; arena++)
		n += bp_arena_n_threads(&pool->region, arena);
	return n;
}

void fixture_assert_empty(bp_pool *pool)
{
	const struct bp_stats stats = test_stats(pool);
	const size_t n_chunks = stats.size_bytes / stats.chunk_bytes;
	struct bp_buf bufs[256];

	test_equal(stats.live_buffers, 0);
	test_true(n_chunks < BP_ARRAY_SIZE(bufs));
	for (size_t i = 0; i < n_chunks; i++)
		test_ok(bp_alloc(pool, stats.chunk_bytes, &bufs[i]));
	test_equal(bp_alloc(pool, 1, &bufs[n_chunks]), -ENOMEM);
	for (size_t i = 0; i < n_chunks; i++)
		test_ok(bp_release(pool, bufs[i].handle));

	test_ok(bp_alloc(pool, stats.size_bytes, &bufs[0]));
	test_ok(bp_release(pool, bufs[0].handle));
	test_equal(pool->region.header->counters.n_damages, 0);
}

pid_t fixture_await_end(void)
{
	siginfo_t info = { 0 };

	test_ok(TEMP_FAILURE_RETRY(waitid(P_ALL, 0, &info, WEXITED | WNOWAIT)));
	return info.si_pid;
}

bool fixture_await_stop(pid_t pid)
{
	siginfo_t info = { 0 };

	test_ok(TEMP_FAILURE_RETRY(waitid(P_PID, (id_t)pid, &info, WSTOPPED | WEXITED | WNOWAIT)));
	return info.si_code == CLD_STOPPED;
}

bool fixture_reap(pid_t pid)
{
	const int status = test_wait(pid);

	if (status != 0 && !(WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL))
		test_fail("process %d ended with wait status %#x", pid, (unsigned)status);
	return status != 0;
}

void fixture_die_in(uint64_t ns)
{
	struct sigevent event = { .sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGKILL };
	timer_t timer;

	test_ok(timer_create(CLOCK_MONOTONIC, &event, &timer));
	test_ok(timer_settime(timer, 0, &(struct itimerspec){ .it_value.tv_nsec = (long)ns },
			      NULL));
}

int fixture_exec_old_victim(const struct fixture *fixture, int fd, uint64_t seed, uint64_t life_ns)
{
	const char *program = getenv("BUFPOOL_TEST_OLD_VICTIM");
	char fd_text[16], seed_text[24], life_text[24];

	(void)snprintf(fd_text, sizeof(fd_text), "%d", fd);
	(void)snprintf(seed_text, sizeof(seed_text), "%" PRIu64, seed);
	(void)snprintf(life_text, sizeof(life_text), "%" PRIu64, life_ns);
	test_true(program);
	execl(program, program, fixture->daemon->socket, fd_text, seed_text, life_text, NULL);
	perror(program);
	return EXIT_FAILURE;
}
