/* Allocating, sharing and releasing. */
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tests/checkers/probe.h"
#include "tests/checkers/scenario.h"

/* The daemon's chunks have 1 MiB. */
#define POOL_BYTES (16 << 20)
#define BLOCK_BYTES (128 << 10)
#define HUGE_BYTES (3 << 19)

static const size_t sizes[] = { 1, 100, 4096, 100000, 1 << 20, HUGE_BYTES };
#define N_SIZES (sizeof(sizes) / sizeof(sizes[0]))

static struct bp_buf buf;

/* The second round gets cached memory, and a huge buffer that was kept for reuse. */
SCENARIO(release_and_overrun, ONE_THREAD)
{
	for (size_t i = 0; i < 2 * N_SIZES; i++) {
		buf = make(sizes[i % N_SIZES]);
		forbidden((char *)buf.data + buf.capacity);
		consume(&buf);
		forbidden(buf.data);
		forbidden((char *)buf.data + buf.capacity - 1);

		must(bp_alloc_zeroed(pool, sizes[i % N_SIZES], &buf));
		consume(&buf);
		must(bp_alloc_wait(pool, sizes[i % N_SIZES], &buf, TIMEOUT_MS));
		consume(&buf);
		forbidden(buf.data);
	}
}

/* Without gaps and a delay before reuse, these accesses would land in buffers that are held. */
SCENARIO(faults_among_many_buffers, ONE_THREAD)
{
	struct bp_buf bufs[12];

	for (size_t size = 16; size <= 4096; size *= 16) {
		for (size_t i = 0; i < 12; i++)
			bufs[i] = make(size);
		for (size_t i = 1; i < 12; i++) {
			forbidden((char *)bufs[i].data - 1);
			forbidden((char *)bufs[i].data + bufs[i].capacity);
		}
		for (size_t i = 0; i < 12; i++) {
			void *stale = bufs[i].data;

			consume(&bufs[i]);
			bufs[i] = make(size);
			forbidden(stale);
		}
		for (size_t i = 0; i < 12; i++)
			consume(&bufs[i]);
	}
}

/* What was passed over is not lost. */
SCENARIO(the_whole_pool_can_be_allocated, ONE_THREAD)
{
	static struct bp_buf all[POOL_BYTES / BLOCK_BYTES];
	const size_t n = sizeof(all) / sizeof(all[0]);

	for (size_t i = 0; i < n; i++)
		all[i] = make(BLOCK_BYTES);
	for (size_t i = 0; i < n; i++)
		consume(&all[i]);
}

SCENARIO(batches, ONE_THREAD)
{
	struct bp_buf bufs[8];
	bp_handle handles[9];

	for (int round = 0; round < 2; round++) {
		must(bp_alloc_batch(pool, 200, bufs, 8));
		for (size_t i = 0; i < 8; i++) {
			use_buf(&bufs[i]);
			handles[i] = bufs[i].handle;
		}
		forbidden((char *)bufs[3].data + bufs[3].capacity);
		handles[8] = handles[0];
		expect(bp_release_batch(pool, handles, 9), -ESTALE);
		for (size_t i = 0; i < 8; i++)
			forbidden(bufs[i].data);
	}
}

SCENARIO(last_reference_counts, ONE_THREAD)
{
	struct bp_buf seen;

	buf = make(100);
	must(bp_retain(pool, buf.handle, NULL));
	must(bp_retain(peer, buf.handle, &seen));
	consume(&buf);
	consume(&buf);
	forbidden(buf.data);
	expect(bp_release(pool, buf.handle), -EPERM);
	forbidden(buf.data);

	use_buf(&seen);
	must(bp_retain(pool, buf.handle, NULL));
	must(bp_release(peer, buf.handle));
	forbidden(seen.data);
	consume(&buf);
}

static void get_and_use(void)
{
	must(bp_name_get(pool, "name", &buf));
	must(bp_name_remove(pool, "name"));
	consume(&buf);
}

SCENARIO(put_and_get, HAND_OFF)
{
	buf = make(100);
	expect(bp_name_put(pool, "name", buf.handle, ~0U), -EINVAL);
	use_buf(&buf);
	must(bp_name_put(pool, "name", buf.handle, 0));
	forbidden(buf.data);

	const struct bp_buf refused = make(100);
	expect(bp_name_put(pool, "name", refused.handle, BP_NAME_NO_REPLACE), -EEXIST);
	consume(&refused);
	elsewhere(get_and_use);
}

/* Fills the pool with single pages, so that one must get the bytes that the other thread used. */
static void use_everything(void)
{
	static struct bp_buf all[4096];
	bool reused = false;
	size_t n = 0;

	while (n < 4096 && bp_alloc(pool, 8192, &all[n]) == 0)
		n++;
	while (n-- > 0) {
		char *data = all[n].data;

		if ((char *)buf.data >= data && (char *)buf.data < data + all[n].capacity) {
			use(buf.data, 1);
			reused = true;
		}
		must(bp_release(pool, all[n].handle));
	}
	expect(reused, buf.data != NULL);
}

static void fill_and_empty(void)
{
	buf.data = NULL;
	use_everything();
}

/* Growing takes a mutex, so the pool is grown first. */
SCENARIO(reuse_in_another_size, HAND_OFF)
{
	elsewhere(fill_and_empty);

	const struct bp_buf first = make(3000);
	buf = make(3000);
	consume(&first);
	consume(&buf);
	elsewhere(use_everything);
}

/* A later mapping may get the addresses that were poisoned. */
static void map_and_use(void *address)
{
	char *page = (char *)address - (uintptr_t)address % (uintptr_t)sysconf(_SC_PAGESIZE);

	expect(mmap(page, 1, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1,
		    0) == page,
	       true);
	use(address, 1);
	must(munmap(page, 1));
}

SCENARIO(no_poison_is_left_behind, ONE_THREAD)
{
	bp_pool *own;
	int status;

	must(bp_connect(NULL, &own));
	must(bp_alloc(own, 100, &buf));
	must(bp_release(own, buf.handle));

	const unsigned n_reports = probe_n_reports();
	const pid_t pid = fork();
	if (pid == 0) {
		map_and_use(buf.data);
		execl(probe_n_reports() == n_reports ? "/bin/true" : "/bin/false", "child", NULL);
		_exit(1);
	}
	expect(waitpid(pid, &status, 0), pid);
	must(status);
	bp_close(own);
	map_and_use(buf.data);
}

static void use_buffer(void)
{
	use_buf(&buf);
}

SCENARIO(two_threads_write_one_buffer, RACE)
{
	buf = make(100);
	elsewhere(use_buffer);
}

static void use_other_memory(void)
{
	const struct bp_buf other = make(20000);

	consume(&other);
}

/* Calls on unrelated buffers must not order the threads. */
SCENARIO(race_beside_other_calls, RACE)
{
	const struct bp_buf unrelated = make(100);

	elsewhere(use_other_memory);
	buf = make(5000);
	consume(&unrelated);
	elsewhere(use_other_memory);
	elsewhere(use_buffer);
}

static void await_name(void)
{
	must(bp_name_wait(pool, "awaited", &buf, TIMEOUT_MS));
	must(bp_name_remove(pool, "awaited"));
	consume(&buf);
}

SCENARIO(awaited_name, HAND_OFF)
{
	buf = make(100);
	must(bp_name_put(pool, "awaited", buf.handle, BP_NAME_OWNED));
	forbidden(buf.data);
	elsewhere(await_name);
}
