/* bufpool record and play: what a message keeps, and which files play how far. */
#include <signal.h>
#include <string.h>

#include "tests/growth/files.h"
#include "tests/harness/numbers.h"

#define STORED_RECORDING "format-1.recording"
#define SIGNATURE "\211bufpool recording\r\n\032\n"
#define N_MESSAGES 4U
#define GAP_NS (50 * BP_NS_PER_MS)

static const uint8_t odd_header[BP_HEADER_MAX] = { 0, '\n', 0xff, [BP_HEADER_MAX - 1] = 1 };

/* tests/data/format-1.recording was made of these. */
static struct bp_msg make_message(bp_pool *pool, unsigned number)
{
	struct bp_msg msg = { 0 };

	if (number == 0) {
		msg.buf = alloc_filled(pool, 100, 9);
	} else if (number == 1) {
		msg.header_size = sizeof(odd_header);
		memcpy(msg.header, odd_header, sizeof(odd_header));
	} else {
		msg = make_with_parts(pool, (uint8_t)number, number == 2 ? 20 : 0);
	}
	return msg;
}

/* Receives all that has been played, which must be the first of those. Returns how many. */
static unsigned receive_played(bp_pool *pool, bp_endpoint *subscriber)
{
	unsigned n = 0;

	for (struct bp_msg msg; bp_endpoint_recv(subscriber, &msg, sizeof(msg), 0) == 0; n++) {
		if (n == 0)
			test_true(msg.header_size == 0 && msg.n_parts == 0 && msg.buf.size == 100 &&
				  test_verify(msg.buf.data, 100, 9));
		else if (n == 1)
			test_true(msg.buf.size == 0 && msg.header_size == sizeof(odd_header) &&
				  memcmp(msg.header, odd_header, sizeof(odd_header)) == 0);
		else
			assert_with_parts(pool, &msg, (uint8_t)n, n == 2 ? 20 : 0);
		test_ok(bp_release(pool, msg.buf.handle));
	}
	return n;
}

static int play_at_once(const struct fixture *f)
{
	return test_tool(f->daemon, tool_output, sizeof(tool_output), "play", "--at-once",
			 file_of(f), NULL);
}

static void assert_fails(const struct fixture *f, const char *cause)
{
	test_equal(play_at_once(f), 1);
	if (!strstr(tool_output, cause))
		test_fail("no '%s' in: %s", cause, tool_output);
}

static int run_recorder(void *fixture)
{
	const struct fixture *f = fixture;

	return test_tool(f->daemon, NULL, 0, "record", "news", file_of(f), "--count", "4", NULL);
}

POOL_TEST(test_messages_play_as_they_were_recorded)
{
	bp_endpoint *publisher = OPEN(f->pool, "news", BP_PUBLISHER);
	const pid_t recorder = test_fork(run_recorder, f);

	/* The recorder reads the clock before it releases a message, so the gaps are no shorter. */
	test_eventually(access(file_of(f), F_OK) == 0);
	for (unsigned i = 0; i < N_MESSAGES; i++) {
		const struct bp_msg msg = make_message(f->pool, i);

		test_ok(bp_endpoint_send(publisher, &msg, sizeof(msg), 0));
		test_await_live(f->pool, 0);
		bp_pause_ns(GAP_NS);
	}
	test_join(recorder);

	bp_endpoint *subscriber = OPEN(f->pool, "news", BP_SUBSCRIBER);
	const uint64_t start_ns = bp_now_ns();
	run_on_file(f, "play", file_of(f));
	test_true(bp_now_ns() - start_ns >= (N_MESSAGES - 1) * GAP_NS);
	test_equal(receive_played(f->pool, subscriber), N_MESSAGES);
	test_await_live(f->pool, 0);
}

POOL_TEST(test_a_stored_recording_still_plays)
{
	bp_endpoint *subscriber = OPEN(f->pool, "news", BP_SUBSCRIBER);

	run_on_file(f, "play", stored_file(STORED_RECORDING));
	test_equal(receive_played(f->pool, subscriber), N_MESSAGES);
}

POOL_TEST(test_a_cut_or_damaged_recording_plays_whole_messages_up_to_there)
{
	bp_endpoint *subscriber = OPEN(f->pool, "news", BP_SUBSCRIBER);
	struct bytes bytes = read_bytes(stored_file(STORED_RECORDING));
	const size_t n_cuts = 16, stride = bytes.n / n_cuts;
	uint64_t random = test_seed();
	unsigned n_before = 0;

	/* One place in each sixteenth of the file, and then its last byte. */
	for (size_t i = 0; i <= n_cuts; i++) {
		const size_t at = i < n_cuts ? 1 + i * stride + test_random(&random) % (stride - 1)
					     : bytes.n - 1;

		write_bytes(f, bytes.data, at);
		assert_fails(f, "is cut short");

		const unsigned n = receive_played(f->pool, subscriber);
		test_between(n, n_before, n_before + 2);
		n_before = n;

		bytes.data[at] ^= 0x40;
		write_bytes(f, bytes.data, bytes.n);
		assert_fails(f, file_of(f));
		test_equal(receive_played(f->pool, subscriber), n);
		bytes.data[at] ^= 0x40;
	}
	test_true(n_before == N_MESSAGES && strstr(tool_output, "played 4 messages"));
	test_await_live(f->pool, 0);

	write_bytes(f, bytes.data, bytes.n + 1);
	assert_fails(f, "more bytes after the end");
	write_bytes(f, bytes.data, 0);
	assert_fails(f, "is empty");
	bytes.data[strlen(SIGNATURE)] = 2;
	write_bytes(f, bytes.data, bytes.n);
	assert_fails(f, "has recording format 2");
	bytes = read_bytes(stored_file("format-1.export"));
	write_bytes(f, bytes.data, bytes.n);
	assert_fails(f, "is not a recording");
}

static struct bytes begin_recording(void)
{
	struct bytes bytes = { 0 };

	append(&bytes, SIGNATURE "\1\0\0\0", strlen(SIGNATURE) + 4, false);
	return bytes;
}

/* Writes a recording of the topic "t", with an empty message at 1 ns, and then this record. */
#define WRITE_WITH(f, record) write_with(f, record, sizeof(record) - 1)

static void write_with(const struct fixture *f, const char *record, size_t n)
{
	struct bytes bytes = begin_recording();

	APPEND_RECORD(&bytes, "\x1a\x03\x0a\x01t");
	APPEND_RECORD(&bytes, "\x22\x02\x08\x01");
	append_record(&bytes, record, n);
	APPEND_RECORD(&bytes, "\x2a\x00");
	write_bytes(f, bytes.data, bytes.n);
}

POOL_TEST(test_at_once_passes_over_any_gap)
{
	/* The second message is due after 2^56 ns, which is two years. */
	WRITE_WITH(f, "\x22\x0a\x08\x80\x80\x80\x80\x80\x80\x80\x80\x01");
	test_ok(play_at_once(f));
}

POOL_TEST(test_the_format_of_recordings_can_grow)
{
	WRITE_WITH(f, "\x7a\x00");
	assert_fails(f, "only a later release");
	WRITE_WITH(f, "\x10\x01\x7a\x00");
	test_ok(play_at_once(f));
	WRITE_WITH(f, "\x22\x04\x08\x01\x78\x01");
	test_ok(play_at_once(f));
}

POOL_TEST(test_recordings_that_make_no_sense_are_refused)
{
	char long_header[6 + BP_HEADER_MAX + 1] = "\x22\x45\x08\x01\x12\x41";
	char many_parts[8 + BP_PARTS_MAX + 1] = "\x22\x86\x20\x08\x01\x1a\x81\x20";
	struct bytes bytes = begin_recording();

	APPEND_RECORD(&bytes, "\x1a\x04\x0a\x02t\0");
	write_bytes(f, bytes.data, bytes.n);
	assert_fails(f, "invalid name");
	bytes = begin_recording();
	APPEND_RECORD(&bytes, "\x22\x02\x08\x01");
	write_bytes(f, bytes.data, bytes.n);
	assert_fails(f, "records are out of order");
	test_equal(count_destinations(f->pool), 0);

	WRITE_WITH(f, "\x1a\x03\x0a\x01t");
	assert_fails(f, "records are out of order");
	WRITE_WITH(f, "\x22\x02\x08\x00");
	assert_fails(f, "time is out of order");
	WRITE_WITH(f, "\x22\x0b\x08\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01");
	assert_fails(f, "time is out of order");
	WRITE_WITH(f, "\x22\x00");
	assert_fails(f, "malformed");
	write_with(f, long_header, sizeof(long_header));
	assert_fails(f, "too long a header");
	write_with(f, many_parts, sizeof(many_parts));
	assert_fails(f, "too many parts");
	WRITE_WITH(f, "\x08\x03\x22\x06\x08\x01\x1a\x02\x02\x02");
	assert_fails(f, "longer than its data");
	WRITE_WITH(f, "\x08\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01\x22\x02\x08\x01");
	assert_fails(f, "larger than the pool");
	test_true(strstr(tool_output, "played 1 message before"));
	test_await_live(f->pool, 0);
}
