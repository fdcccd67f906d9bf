#include "tests/kill/fixture.h"

#include <signal.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/wait.h>

#include "shm/region/clients.h"
#include "tests/harness/launch.h"
#include "tests/kill/passes.h"

struct launch {
	const struct fixture *fixture;
	char *setting;
	const char *store; /* $NOTIFY_SOCKET, if the daemon is to store a new region */
};

int kill_setup(void **state)
{
	struct fixture *fixture = calloc(1, sizeof(*fixture));
	void *daemon = NULL;

	if (!fixture || test_daemon_setup(&daemon) < 0) {
		free(fixture);
		return -1;
	}
	*fixture = (struct fixture){
		.daemon = daemon,
		.record_fd = -1,
		.size = "2M",
		.arenas = "3",
		.decay = "3600s",
		.policy = test_policy(),
		.region_fd = -1,
	};
	*state = fixture;
	return 0;
}

static void drop_record(struct fixture *fixture)
{
	if (fixture->record)
		munmap(fixture->record, fixture->record_bytes);
	bp_closep(&fixture->record_fd);
}

int kill_teardown(void **state)
{
	struct fixture *fixture = *state;
	void *daemon = fixture->daemon;

	passes_show_failure();
	bp_closep(&fixture->region_fd);
	drop_record(fixture);
	free(fixture);
	return test_daemon_teardown(&daemon);
}

void *fixture_new_record(struct fixture *fixture, size_t bytes)
{
	drop_record(fixture);
	fixture->record_fd = memfd_create("record", 0);
	fixture->record_bytes = bytes;
	test_ok(ftruncate(fixture->record_fd, (off_t)bytes));
	fixture->record =
		mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, fixture->record_fd, 0);
	test_true(fixture->record != MAP_FAILED);
	return fixture->record;
}

void fixture_use_backing_file(struct fixture *fixture)
{
	(void)snprintf(fixture->backing_file, sizeof(fixture->backing_file), "%s/region",
		       fixture->daemon->dir);
}

static int become_daemon(void *argument)
{
	const struct launch *launch = argument;
	const struct fixture *fixture = launch->fixture;
	char program[PATH_MAX];

	launch_prepare(fixture->daemon, &fixture->region_fd, fixture->region_fd >= 0);
	if (launch->setting)
		putenv(launch->setting);
	if (launch->store)
		setenv("NOTIFY_SOCKET", launch->store, 1);

	test_built_path(program,
			launch->setting ? "tests/kill/mortal-bufpoold" : "daemon/bufpoold");
	execl(program, program, "--socket", fixture->daemon->socket, "--socket-mode", "0666",
	      "--size", fixture->size, "--page-size", "4K", "--max-order", "4", "--arenas",
	      fixture->arenas, "--decay", fixture->decay, "--policy", fixture->policy,
	      fixture->backing_file[0] ? "--backing-file" : NULL, fixture->backing_file, NULL);
	perror(program);
	return EXIT_FAILURE;
}

void fixture_launch(struct fixture *fixture, char *setting)
{
	struct launch launch = { fixture, setting, NULL };
	struct notice notice;
	char store[sizeof(fixture->daemon->socket) + 8];

	if (fixture->backing_file[0] || fixture->region_fd >= 0) {
		fixture->daemon->pid = test_fork(become_daemon, &launch);
		return;
	}

	(void)snprintf(store, sizeof(store), "%s.store", fixture->daemon->socket);
	launch.store = store;

	bp_cleanup(bp_closep) int store_fd = bind_to(store, SOCK_DGRAM);
	fixture->daemon->pid = test_fork(become_daemon, &launch);
	test_eventually(notice_receive(store_fd, MSG_DONTWAIT, &notice) && notice.fd >= 0);
	fixture->region_fd = notice.fd;
	test_ok(unlink(store));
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

bool fixture_has_stopped(pid_t pid)
{
	siginfo_t info = { 0 };

	test_ok(waitid(P_PID, (id_t)pid, &info, WSTOPPED | WNOHANG | WNOWAIT));
	return info.si_pid == pid;
}

pid_t fixture_await_end(void)
{
	siginfo_t info = { 0 };

	test_ok(TEMP_FAILURE_RETRY(waitid(P_ALL, 0, &info, WEXITED | WNOWAIT)));
	return info.si_pid;
}

bool fixture_reap(pid_t pid)
{
	const int status = test_wait(pid);

	if (status != 0 && !(WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL))
		test_fail("process %d ended with wait status %#x", pid, (unsigned)status);
	return status != 0;
}
