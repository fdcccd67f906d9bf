/* Registered windows stay right while holes come and go, and neither fill nor pin them. */
#include <liburing.h>
#include <linux/capability.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>

#include "tests/memory/common.h"

#define POOL "--size", "16M", "--max-order", "9", "--arenas", "1", "--decay", "1h"

/* A memfd that holds the pattern of `key`. */
static int make_file(uint64_t key)
{
	static char bytes[SURVIVOR_BYTES];
	const int fd = memfd_create("pattern", MFD_CLOEXEC);

	test_fill(bytes, sizeof(bytes), key);
	test_equal(write(fd, bytes, sizeof(bytes)), sizeof(bytes));
	return fd;
}

static struct bp_buf look_up(bp_pool *pool, bp_handle handle)
{
	struct bp_buf buf;

	test_ok(bp_lookup(pool, handle, &buf));
	return buf;
}

static struct bp_io_stats stats_of(bp_ring *ring)
{
	struct bp_io_stats stats;

	test_ok(bp_ring_get_stats(ring, &stats, sizeof(stats)));
	return stats;
}

/* The bytes are checked through the mapping, which a stale window would not have reached. */
static void read_into(bp_ring *ring, struct bp_buf buf, uint64_t key)
{
	bp_cleanup(bp_closep) int fd = make_file(key);
	struct bp_completion done;
	size_t n = 0;

	test_ok(bp_ring_read(ring, fd, &buf, 0, 0, 0));
	test_ok(bp_ring_wait(ring, &done, 1, &n, PATIENCE_MS));
	test_equal(done.buf.size, SURVIVOR_BYTES);
	test_true(test_verify(buf.data, SURVIVOR_BYTES, key));
}

/* Fills 8 MiB, so that a ring with the usual limit on locked memory can register half of it. */
static struct hoard gather(const struct fixture *f)
{
	return hoard_gather(f->pool, SURVIVOR_BYTES, 8 * BP_MIB / SURVIVOR_BYTES);
}

static bp_ring *open_fixed_ring(const struct fixture *f)
{
	const struct bp_buf first = alloc_filled(f->pool, SURVIVOR_BYTES, 0);
	bp_ring *ring = NULL;

	test_ok(bp_ring_open(f->pool, NULL, 0, &ring));
	read_into(ring, first, 1);
	test_ok(bp_release(f->pool, first.handle));
	if (stats_of(ring).fixed_transfers == 0)
		test_skip("this host lets the process register no buffers");
	return ring;
}

BARE_TEST(test_fixed_reads_reach_pages_that_were_holes)
{
	fixture_start(f, POOL);

	bp_ring *ring = open_fixed_ring(f);
	struct hoard survivors = gather(f);

	thin_out(&survivors, 32);
	for (uint64_t round = 1; round <= 3; round++) {
		/* The ring is not called between the punch and the new use. */
		test_ok(bp_trim(f->pool));

		struct hoard others = gather(f);
		const uint64_t n_fixed = stats_of(ring).fixed_transfers;

		for (size_t i = 0; i < others.n; i += 7)
			read_into(ring, look_up(f->pool, others.handles[i]), round << 16 | i);
		test_true(stats_of(ring).fixed_transfers > n_fixed);
		hoard_release(&others);
	}
	assert_survivors_whole(&survivors);
	hoard_release(&survivors);
}

BARE_TEST(test_windows_neither_pin_nor_fill_holes)
{
	fixture_start(f, POOL);

	bp_ring *ring = open_fixed_ring(f);
	struct hoard survivors = gather(f);

	for (size_t i = 0; i < survivors.n; i += 64)
		read_into(ring, look_up(f->pool, survivors.handles[i]), 0);
	thin_out(&survivors, 64);

	/* A huge page cannot be split until the ring has let go, so that takes a second trim. */
	test_ok(bp_trim(f->pool));
	test_equal(stats_of(ring).registered_bytes, 0);
	test_eventually(bp_trim(f->pool) == 0 &&
			resident_bytes(f->pool) <= committed_bytes(f->pool) + 3 * BP_MIB / 2);

	const uint64_t bytes = resident_bytes(f->pool), n_fixed = stats_of(ring).fixed_transfers;

	for (size_t i = 0; i < 2; i++)
		read_into(ring, look_up(f->pool, survivors.handles[i]), i);
	test_equal(stats_of(ring).fixed_transfers, n_fixed + 2);
	test_equal(stats_of(ring).registered_bytes, 2 * SURVIVOR_BYTES);
	test_equal(resident_bytes(f->pool), bytes);
	hoard_release(&survivors);
}

BARE_TEST(test_a_waiting_read_outlasts_a_punch)
{
	struct bp_completion done;
	char bytes[100];
	size_t n = 0;
	int ends[2];

	fixture_start(f, POOL);

	bp_ring *ring = open_fixed_ring(f);
	struct hoard survivors = gather(f);
	const struct bp_buf waiting = look_up(f->pool, survivors.handles[0]);

	test_ok(pipe2(ends, O_CLOEXEC));
	test_ok(bp_ring_read(ring, ends[0], &waiting, BP_IO_STREAM, 0, 1));
	thin_out(&survivors, 16);
	test_ok(bp_trim(f->pool));
	read_into(ring, look_up(f->pool, survivors.handles[1]), 7);

	test_fill(bytes, sizeof(bytes), 8);
	test_equal(write(ends[1], bytes, sizeof(bytes)), sizeof(bytes));
	test_ok(bp_ring_wait(ring, &done, 1, &n, PATIENCE_MS));
	test_equal(done.buf.size, sizeof(bytes));
	test_true(test_verify(waiting.data, sizeof(bytes), 8));
	test_between(stats_of(ring).registered_bytes, 0, SURVIVOR_BYTES);
	close(ends[0]);
	close(ends[1]);
	hoard_release(&survivors);
}

enum {
	N_ENTRIES = 8
};

struct batch {
	bp_registry *registry;
	struct io_uring uring;
	struct bp_buf bufs[N_ENTRIES];
	int fds[N_ENTRIES];
	unsigned n;
};

static void prepare(struct batch *batch, struct bp_buf buf)
{
	batch->bufs[batch->n] = buf;
	batch->fds[batch->n] = make_file(100 + batch->n);
	test_ok(bp_registry_prep_read(batch->registry, io_uring_get_sqe(&batch->uring),
				      batch->fds[batch->n], &buf, 0));
	batch->n++;
}

BARE_TEST(test_entries_that_are_not_yet_submitted_keep_their_slots)
{
	struct batch batch = { 0 };
	struct io_uring_cqe *cqe;

	fixture_start(f, POOL);
	if (io_uring_queue_init(N_ENTRIES, &batch.uring, 0) < 0)
		test_skip("this host refuses io_uring");
	test_ok(bp_registry_open(f->pool, &batch.uring, NULL, 0, &batch.registry));

	/* Four survivors in each window. Entries follow the punch, and then the recommit. */
	struct hoard survivors = gather(f);

	thin_out(&survivors, 16);
	prepare(&batch, look_up(f->pool, survivors.handles[0]));
	prepare(&batch, look_up(f->pool, survivors.handles[4]));
	test_ok(bp_trim(f->pool));
	prepare(&batch, look_up(f->pool, survivors.handles[1]));
	prepare(&batch, look_up(f->pool, survivors.handles[8]));

	struct hoard others = gather(f);

	for (size_t i = 0; i < others.n && batch.n < N_ENTRIES; i++) {
		const struct bp_buf buf = look_up(f->pool, others.handles[i]);

		if ((size_t)((char *)buf.data - (char *)batch.bufs[0].data) / BP_MIB == batch.n % 3)
			prepare(&batch, buf);
	}
	test_between(batch.n, 5, N_ENTRIES);
	test_equal(io_uring_submit_and_wait(&batch.uring, batch.n), batch.n);
	for (unsigned i = 0; i < batch.n; i++) {
		test_ok(io_uring_wait_cqe(&batch.uring, &cqe));
		test_equal(cqe->res, SURVIVOR_BYTES);
		io_uring_cqe_seen(&batch.uring, cqe);
		test_true(test_verify(batch.bufs[i].data, SURVIVOR_BYTES, 100 + i));
		close(batch.fds[i]);
	}
	bp_registry_close(batch.registry);
	io_uring_queue_exit(&batch.uring);
	hoard_release(&others);
	hoard_release(&survivors);
}

BARE_TEST(test_a_reused_buffer_is_registered_to_its_new_end)
{
	struct bp_buf buf;

	fixture_start(f, POOL);

	bp_ring *ring = open_fixed_ring(f);

	for (size_t i = 0; i < 4; i++) {
		const size_t size = 4 * BP_MIB + (i % 2 ? 100 : 900) * BP_KIB;

		test_ok(bp_alloc(f->pool, size, &buf));
		read_into(ring,
			  (struct bp_buf){ .handle = buf.handle,
					   .data = (char *)buf.data + size - SURVIVOR_BYTES,
					   .size = SURVIVOR_BYTES,
					   .capacity = SURVIVOR_BYTES },
			  i);
		test_ok(bp_release(f->pool, buf.handle));
	}
	test_equal(stats_of(ring).unregistered_transfers, 0);
}

static uint64_t pinned_bytes(void)
{
	FILE *status = fopen("/proc/self/status", "re");
	uint64_t bytes = UINT64_MAX;
	char line[128];

	test_true(status);
	while (fgets(line, sizeof(line), status))
		if (strncmp(line, "VmPin:", strlen("VmPin:")) == 0)
			bytes = strtoull(line + strlen("VmPin:"), NULL, 10) * BP_KIB;
	test_ok(fclose(status));
	return bytes;
}

static int read_under_a_limit(void *argument)
{
	const struct fixture *f = argument;
	bp_pool *pool = test_connect(f->daemon);
	const struct hoard hoard = hoard_gather(pool, SURVIVOR_BYTES, 8 * BP_MIB / SURVIVOR_BYTES);
	struct __user_cap_header_struct header = { .version = _LINUX_CAPABILITY_VERSION_3 };
	struct __user_cap_data_struct none[_LINUX_CAPABILITY_U32S_3] = { 0 };
	bp_ring *ring = NULL;

	/* Where the limit is lower already, so is what the ring may lock. */
	(void)setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){ 8 * BP_MIB, 8 * BP_MIB });
	test_ok(syscall(SYS_capset, &header, none));
	test_ok(bp_ring_open(pool, NULL, 0, &ring));
	for (size_t i = 0; i < hoard.n; i += BP_BLOCK_BYTES / SURVIVOR_BYTES)
		read_into(ring, look_up(pool, hoard.handles[i]), i);
	test_true(pinned_bytes() < 5 * BP_MIB);
	if (pinned_bytes() == 0 || bp_region_thp(&pool->region) != BP_THP_WORKS)
		print_message("skipped in part: no huge page could be registered here\n");
	free(hoard.handles);
	bp_close(pool);
	return 0;
}

BARE_TEST(test_a_ring_on_huge_pages_locks_half_of_the_limit_at_most)
{
	fixture_start(f, POOL);
	test_join(test_fork(read_under_a_limit, f));
}
