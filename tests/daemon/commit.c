/* Large commits and returns go in slices, and the daemon serves everyone else between them. */
#include <sys/mman.h>
#include <sys/syscall.h>

#include "shm/manage/private.h"
#include "tests/daemon/support.h"

#define LARGE_BYTES (256 * BP_MIB)
#define LARGE_POOL "--size", "300M", "--max-order", "6", "--arenas", "2", "--decay", "1000s"

static uint64_t file_bytes(const struct raw_client *client)
{
	struct stat status;

	test_ok(fstat(client->lease.fd[0], &status));
	return (uint64_t)status.st_blocks * 512;
}

/* Both requests wait at a stopped daemon, the large one first. The grants show the order. */
DAEMON_TEST(test_small_request_overtakes_a_large_one)
{
	struct raw_client large, small;
	struct bp_region region;
	uint64_t granted_ns[2] = { 0 };

	test_daemon_start(daemon, LARGE_POOL, NULL);
	test_ok(raw_attach(daemon, &large));
	test_ok(raw_attach(daemon, &small));
	test_ok(raw_settle(large.fd));
	pause_daemon(daemon);
	raw_send_huge(large.fd, LARGE_BYTES);
	raw_send_huge(large.fd, UINT64_MAX);
	raw_send_huge(small.fd, 20 * BP_MIB);
	test_ok(kill(daemon->pid, SIGCONT));

	test_ok(raw_await_reply(small.fd));
	test_ok(raw_await_reply(large.fd));
	test_equal(raw_await_reply(large.fd), -E2BIG);
	test_true(file_bytes(&large) >= LARGE_BYTES + 20 * BP_MIB);

	raw_map(&small, &region);
	for (uint32_t i = 0; i < region.n_chunks; i++)
		if (region.chunks[i].owner == BP_CHUNK_HUGE)
			granted_ns[region.chunks[i].bytes == LARGE_BYTES] =
				region.chunks[i].granted_ns;
	test_between(granted_ns[0], 1, granted_ns[1] - 1);
	bp_region_unmap(&region);
	test_check(daemon);
	raw_close(&large);
	raw_close(&small);
}

DAEMON_TEST(test_commit_ends_with_its_connection)
{
	struct raw_client leaver, stayer;
	struct bp_region region;

	test_daemon_start(daemon, LARGE_POOL, NULL);
	test_ok(raw_attach(daemon, &leaver));
	test_ok(raw_attach(daemon, &stayer));
	raw_map(&stayer, &region);
	const uint64_t n_commits = region.header->counters.n_commits;

	pause_daemon(daemon);
	raw_send_huge(leaver.fd, LARGE_BYTES);
	bp_closep(&leaver.fd);
	test_ok(kill(daemon->pid, SIGCONT));
	test_eventually(region.header->counters.n_returns == 1);
	test_equal(region.header->counters.n_commits, n_commits);
	test_true(file_bytes(&stayer) < 2 * BP_MIB);
	test_check(daemon);

	bp_region_unmap(&region);
	raw_close(&leaver);
	raw_close(&stayer);
}

DAEMON_TEST(test_memory_on_its_way_back_is_room)
{
	struct raw_client observer;
	struct bp_buf buf;

	test_daemon_start(daemon, LARGE_POOL, NULL);
	test_ok(raw_attach(daemon, &observer));
	bp_pool *pool = test_connect(daemon);
	for (int i = 0; i < 2; i++) {
		test_ok(bp_alloc(pool, 300 * BP_MIB, &buf));
		test_ok(bp_release(pool, buf.handle));
	}
	test_ok(bp_alloc(pool, 100, &buf));
	test_ok(bp_trim(pool));
	test_true(test_stats(pool).committed_bytes <= 2 * SMALL_CHUNK_BYTES);
	test_true(file_bytes(&observer) < 3 * BP_MIB);

	/* With no request to drive it. */
	test_ok(bp_alloc(pool, LARGE_BYTES, &buf));
	test_ok(bp_release(pool, buf.handle));
	test_eventually(file_bytes(&observer) < 3 * BP_MIB);
	test_check(daemon);
	test_equal(log_count(daemon, "damaged"), 0);
	bp_close(pool);
	raw_close(&observer);
}

DAEMON_TEST(test_unclaimed_grant_is_room)
{
	struct raw_client first, second;

	test_daemon_start(daemon, SMALL_POOL, "--decay", "1000s", NULL);
	test_ok(raw_attach(daemon, &first));
	test_ok(raw_attach(daemon, &second));

	/* As a client does whose daemon was killed before it could reply. */
	test_ok(raw_huge(first.fd, 8 * BP_MIB));
	test_ok(raw_huge(first.fd, 8 * BP_MIB));
	test_eventually(raw_huge(second.fd, 8 * BP_MIB) == 0);
	test_eventually(raw_grow(first.fd) == 0);
	raw_close(&first);
	raw_close(&second);
}

DAEMON_TEST(test_commit_clears_what_was_left_in_a_vacant_chunk)
{
	struct raw_client client;
	struct bp_region region;

	test_daemon_start(daemon, SMALL_POOL, "--decay", "1000s", NULL);
	test_ok(raw_attach(daemon, &client));
	raw_map(&client, &region);

	const uint32_t last = region.n_chunks - 1;
	_Atomic uint64_t *cell = &region.cells[(uint64_t)last << region.cell_shift];
	*cell = bp_word_make(0, bp_slot_bits(bp_token_slot(client.token)), BP_FORM_STAGED);
	test_ok(raw_huge(client.fd, SMALL_CHUNK_BYTES));
	test_equal(region.chunks[last].owner, BP_CHUNK_HUGE);
	test_equal(*cell, 0);
	bp_region_unmap(&region);
	raw_close(&client);
}

/* As after mlockall(), to which MADV_DONTNEED does not apply. */
TEST(test_locked_private_memory_goes_back)
{
	struct bp_region region;
	struct bp_committer committer;
	struct bp_shape shape;

	bp_shape_init(&shape);
	shape.max_order = 6;
	shape.budget_bytes = 8 * BP_MIB;
	test_ok(bp_private_init(&region, &committer, &shape));
	test_ok(bp_committer_grow(&committer));
	region.data[0] = 1;

	/* The sanitizers replace mlock() with nothing. */
	if (syscall(SYS_mlock, region.data, 1) < 0) {
		bp_region_unmap(&region);
		test_skip("this process may lock no memory");
	}
	bp_committer_shrink(&committer, 0, 0);
	test_equal(committer.committed_bytes, 0);
	test_equal(region.data[0], 0);
	bp_region_unmap(&region);
}

#define NOT_ALLOWED 77

static int connect_with_memory_locked(void *daemon)
{
	bp_pool *pool = NULL;
	struct bp_buf buf;

	if (syscall(SYS_mlockall, MCL_FUTURE) < 0)
		return NOT_ALLOWED;

	const int r = bp_connect(((const struct test_daemon *)daemon)->socket, &pool);
	if (r == -EAGAIN)
		return NOT_ALLOWED;
	test_ok(r);
	test_ok(bp_alloc(pool, 100, &buf));
	bp_close(pool);
	return 0;
}

DAEMON_TEST(test_a_client_that_locks_its_memory_fills_no_holes)
{
	struct raw_client observer;

#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
	test_skip("the sanitizer's shadow memory would be locked too");
#endif
	test_daemon_start(daemon, SMALL_POOL, NULL);
	const int status = test_wait(test_fork(connect_with_memory_locked, daemon));
	if (WIFEXITED(status) && WEXITSTATUS(status) == NOT_ALLOWED)
		test_skip("the region is larger than this process may lock");
	test_equal(status, 0);
	test_ok(raw_attach(daemon, &observer));
	test_true(file_bytes(&observer) < 4 * BP_MIB);
	raw_close(&observer);
}
