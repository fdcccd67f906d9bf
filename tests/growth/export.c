/* bufpool export and import: what moves between pools, and which files are refused. */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

#include "shm/share/names.h"
#include "tests/growth/files.h"
#include "tests/harness/numbers.h"

#define ODD_NAME "line\nbreak \xff"
#define STORED_EXPORT "format-1.export"

static void put_named(bp_pool *pool, const char *name, size_t size, uint64_t key)
{
	test_ok(bp_name_put(pool, name, alloc_filled(pool, size, key).handle, 0));
}

static void assert_named(bp_pool *pool, const char *name, size_t size, uint64_t key)
{
	struct bp_buf buf;

	test_ok(bp_name_get(pool, name, &buf));
	test_true(buf.size == size && test_verify(buf.data, size, key));
	test_ok(bp_release(pool, buf.handle));
}

/* Its one byte of header is its key too. */
static void send_keyed(bp_pool *pool, bp_endpoint *endpoint, uint8_t key)
{
	const struct bp_msg msg = { .buf = alloc_filled(pool, 20 + key, key),
				    .header_size = 1,
				    .header = { key } };

	test_ok(bp_endpoint_send(endpoint, &msg, sizeof(msg), 0));
}

static struct bp_msg receive_keyed(bp_endpoint *endpoint, uint8_t key)
{
	struct bp_msg msg;

	test_ok(bp_endpoint_recv(endpoint, &msg, sizeof(msg), 0));
	test_true(msg.header_size == 1 && msg.header[0] == key);
	test_true(msg.buf.size == 20U + key && test_verify(msg.buf.data, msg.buf.size, key));
	return msg;
}

/* One of each thing that an export carries. tests/data/format-1.export was made of this. */
static void furnish(bp_pool *pool)
{
	struct bp_buf shared = alloc_filled(pool, 300, 3), empty = alloc_filled(pool, 1, 0);
	bp_channel *plain = open_channel(pool, "plain", 3);

	put_named(pool, "small", 5, 1);
	put_named(pool, ODD_NAME, 5000, 2);
	test_ok(bp_set_size(pool, empty.handle, 0));
	test_ok(bp_name_put(pool, "empty", empty.handle, 0));

	/* The part lies beyond the buffer's size. */
	test_ok(bp_retain(pool, shared.handle, NULL));
	test_ok(bp_retain(pool, shared.handle, NULL));
	test_ok(bp_send_range(plain, shared.handle, 200, 100, 0));
	test_ok(bp_set_size(pool, shared.handle, 150));
	test_ok(bp_send(plain, shared.handle, 0));
	test_ok(bp_name_put(pool, "shared", shared.handle, 0));
	test_ok(send_number(pool, plain, 42, 0));

	open_channel(pool, "dead", 7);
	bp_endpoint *jobs = OPEN(pool, "jobs", BP_SENDER, .capacity = 2, .max_bytes = 9000,
				 .dead_letter = "dead", .max_deliveries = 5);
	send_keyed(pool, jobs, 1);
	receive_keyed(OPEN(pool, "jobs", BP_WORKER), 1);
	send_keyed(pool, jobs, 2);
	send_keyed(pool, jobs, 3);

	for (uint8_t key = 4; key <= 6; key++)
		send_keyed(pool,
			   OPEN(pool, "news", BP_PUBLISHER, .capacity = 8, .history = 2,
				.origin = key),
			   key);
}

static int assert_job_settings(void *context, const struct bp_destination_info *info)
{
	(void)context;
	test_true(info->capacity == 2 && info->max_bytes == 9000 && info->max_deliveries == 5);
	test_true(info->dead_letter && strcmp(info->dead_letter, "dead") == 0);
	return 0;
}

static int assert_capacity(void *capacity, const struct bp_destination_info *info)
{
	test_equal(info->capacity, *(const unsigned *)capacity);
	return 0;
}

static void assert_plain_messages(bp_pool *pool)
{
	bp_channel *plain = open_channel(pool, "plain", 3);
	struct bp_buf named, part, whole;

	test_ok(bp_name_get(pool, "shared", &named));
	test_ok(bp_recv(plain, &part, 0));
	test_ok(bp_recv(plain, &whole, 0));
	test_true(named.size == 150 && test_verify(named.data, 300, 3));
	test_true(part.data == (char *)named.data + 200 && part.size == 100);
	test_true(whole.handle == named.handle && whole.size == 150);
	test_equal(recv_number(pool, plain, 0), 42);
	test_equal(bp_recv(plain, &whole, 0), -EAGAIN);
}

static void assert_furnished(bp_pool *pool)
{
	assert_named(pool, "small", 5, 1);
	assert_named(pool, ODD_NAME, 5000, 2);
	assert_named(pool, "empty", 0, 0);
	assert_plain_messages(pool);
	test_ok(bp_channel_list(pool, "jobs", assert_job_settings, NULL));
	test_ok(bp_channel_list(pool, "dead", assert_capacity, &(unsigned){ 7 }));
	test_ok(bp_topic_list(pool, "news", assert_capacity, &(unsigned){ 8 }));
	test_equal(count_destinations(pool), 4);

	bp_endpoint *worker = OPEN(pool, "jobs", BP_WORKER);
	for (uint8_t key = 1; key <= 3; key++)
		test_equal(receive_keyed(worker, key).deliveries, key == 1 ? 2 : 1);

	bp_endpoint *subscriber = OPEN(pool, "news", BP_SUBSCRIBER, .replay = 8);
	for (uint8_t key = 5; key <= 6; key++)
		test_equal(receive_keyed(subscriber, key).origin, key);
}

POOL_TEST(test_everything_moves_to_a_pool_of_another_shape)
{
	struct stat status;
	char tied[64];

	furnish(f->pool);
	put_named(f->pool, "huge", 3 * CHUNK_BYTES + 1, 9);
	put_named(f->pool, "a chunk", CHUNK_BYTES, 10);
	snprintf(tied, sizeof(tied), BP_TIED_PREFIX "%016" PRIx64 "/x", alloc_number(f->pool, 1));
	put_named(f->pool, tied, 1, 1);
	send_keyed(f->pool, OPEN(f->pool, "passing", BP_SENDER, .flags = BP_OPEN_TEMPORARY), 1);
	run_on_file(f, "export", file_of(f));
	test_true(strstr(tool_output, "left out 1 message of temporary"));
	test_true(stat(file_of(f), &status) == 0 && (status.st_mode & 077) == 0);
	assert_plain_messages(f->pool);
	end_pool(f);

	fixture_start(f, "--size", "6M", "--page-size", "4K", "--max-order", "2", "--arenas", "1",
		      "--policy", "packed");
	put_named(f->pool, "small", 9, 9);
	run_on_file(f, "import", file_of(f));
	test_equal(bp_name_get(f->pool, tied, &(struct bp_buf){ 0 }), -ENOENT);
	assert_named(f->pool, "huge", 3 * CHUNK_BYTES + 1, 9);
	assert_named(f->pool, "a chunk", CHUNK_BYTES, 10);
	assert_furnished(f->pool);
}

POOL_TEST(test_a_stored_export_still_loads)
{
	run_on_file(f, "import", stored_file(STORED_EXPORT));
	assert_furnished(f->pool);
}

POOL_TEST(test_a_cut_or_damaged_file_changes_nothing)
{
	struct bytes bytes = read_bytes(stored_file(STORED_EXPORT));
	uint64_t random = test_seed();

	put_named(f->pool, "small", 9, 9);
	for (unsigned i = 0; i < 16; i++) {
		/* The last eight are in the end record and the message before it. */
		const size_t at = i < 8 ? 1 + test_random(&random) % (bytes.n - 1)
					: bytes.n - 1 - 2 * (size_t)(i - 8);

		write_bytes(f, bytes.data, at);
		assert_refused(f, NULL, "is cut short");
		bytes.data[at] ^= 0x40;
		write_bytes(f, bytes.data, bytes.n);
		assert_refused(f, NULL, file_of(f));
		bytes.data[at] ^= 0x40;
	}
	write_bytes(f, bytes.data, bytes.n + 1);
	assert_refused(f, NULL, "more bytes after the end");
	write_bytes(f, bytes.data, 0);
	assert_refused(f, NULL, "is empty");
	write_bytes(f, bytes.data + 1, bytes.n - 1);
	assert_refused(f, NULL, "is not an export");
	bytes.data[FIRST_RECORD_AT - 4] = 2;
	write_bytes(f, bytes.data, bytes.n);
	assert_refused(f, NULL, "has export format 2");
	assert_named(f->pool, "small", 9, 9);
}

POOL_TEST(test_the_format_can_grow)
{
	struct bytes bytes = begin_by_hand();
	struct bp_buf buf;

	APPEND_RECORD(&bytes, "\x7a\x00");
	end_by_hand(f, &bytes);
	assert_refused(f, NULL, "only a later release");

	bytes = begin_by_hand();
	APPEND_RECORD(&bytes, "\x08\x02\x10\x01\x7a\x00");
	append(&bytes, "xy", 2, true);
	end_by_hand(f, &bytes);
	run_on_file(f, "import", file_of(f));
	test_ok(bp_name_get(f->pool, "n", &buf));
	test_true(buf.size == 3 && memcmp(buf.data, "abc", 3) == 0);
}

POOL_TEST(test_records_that_make_no_sense_are_refused)
{
	struct bytes bytes = begin_by_hand();

	APPEND_RECORD(&bytes, "\x2a\x05\x0a\x01m\x10\x01");
	end_by_hand(f, &bytes);
	assert_refused(f, NULL, "has no buffer");

	bytes = begin_by_hand();
	APPEND_RECORD(&bytes, "\x3a\x02\x08\x00");
	end_by_hand(f, &bytes);
	assert_refused(f, NULL, "no channel");

	bytes = begin_by_hand();
	APPEND_RECORD(&bytes, "\x32\x05\x0a\x01q\x10\x01");
	APPEND_RECORD(&bytes, "\x3a\x06\x08\x00\x10\x02\x18\x02");
	end_by_hand(f, &bytes);
	assert_refused(f, NULL, "out of range");
}

POOL_TEST(test_a_conflict_or_a_full_pool_changes_nothing)
{
	const struct bytes bytes = read_bytes(stored_file(STORED_EXPORT));
	bp_channel *plain = open_channel(f->pool, "plain", 3);
	struct bp_buf all;

	write_bytes(f, bytes.data, bytes.n);
	test_ok(bp_alloc(f->pool, POOL_BYTES, &all));
	assert_refused(f, NULL, "no room");
	test_ok(bp_release(f->pool, all.handle));

	put_named(f->pool, "shared", 9, 9);
	assert_refused(f, "--no-replace", "'shared' exists already");
	test_ok(send_number(f->pool, plain, 1, 0));
	assert_refused(f, NULL, "no room for 3 more messages: it holds 1 of 3");
	assert_named(f->pool, "shared", 9, 9);

	test_equal(recv_number(f->pool, plain, 0), 1);
	run_on_file(f, "import", file_of(f));
	assert_furnished(f->pool);
}
