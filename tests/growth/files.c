#include "tests/growth/files.h"

#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <zlib.h>

#include "tests/harness/numbers.h"

#define WHOLE_PART_BYTES 300
#define RANGE_OFFSET 64
#define RANGE_BYTES 40

char tool_output[4096];

const char *file_of(const struct fixture *f)
{
	static char path[128];

	snprintf(path, sizeof(path), "%s/file", f->daemon->dir);
	return path;
}

const char *stored_file(const char *name)
{
	static char path[PATH_MAX];
	const char *sources = getenv("BUFPOOL_SRCDIR");

	snprintf(path, sizeof(path), "%s/tests/data/%s", sources ? sources : ".", name);
	return path;
}

void run_on_file(const struct fixture *f, const char *command, const char *path)
{
	if (test_tool(f->daemon, tool_output, sizeof(tool_output), command, path, NULL) != 0)
		test_fail("%s failed: %s", command, tool_output);
}

void assert_refused(const struct fixture *f, const char *option, const char *cause)
{
	const uint64_t n_live = test_stats(f->pool).live_buffers;
	const unsigned n_destinations = count_destinations(f->pool);

	test_equal(test_tool(f->daemon, tool_output, sizeof(tool_output), "import", file_of(f),
			     option, NULL),
		   1);
	if (!strstr(tool_output, cause))
		test_fail("no '%s' in: %s", cause, tool_output);
	test_equal(test_stats(f->pool).live_buffers, n_live);
	test_equal(count_destinations(f->pool), n_destinations);
}

void end_pool(struct fixture *f)
{
	test_check(f->daemon);
	bp_close(f->pool);
	test_equal(test_daemon_stop(f->daemon, SIGTERM), 0);
}

struct bytes read_bytes(const char *path)
{
	FILE *file = fopen(path, "re");
	struct bytes bytes = { 0 };

	test_true(file);
	bytes.n = fread(bytes.data, 1, sizeof(bytes.data), file);
	test_true(feof(file) && fclose(file) == 0);
	return bytes;
}

void write_bytes(const struct fixture *f, const uint8_t *data, size_t n)
{
	FILE *file = fopen(file_of(f), "we");

	test_true(file && fwrite(data, 1, n, file) == n && fclose(file) == 0);
}

void append(struct bytes *bytes, const void *data, size_t n, bool then_checksum)
{
	memcpy(bytes->data + bytes->n, data, n);
	bytes->checksum = (uint32_t)crc32_z(bytes->checksum, data, n);
	bytes->n += n;
	for (unsigned shift = 0; then_checksum && shift < 32; shift += 8)
		bytes->data[bytes->n++] = (uint8_t)(bytes->checksum >> shift);
}

void append_record(struct bytes *bytes, const char *record, size_t n)
{
	append(bytes, (uint8_t[4]){ (uint8_t)n, (uint8_t)(n >> 8) }, 4, false);
	append(bytes, record, n, true);
}

struct bytes begin_by_hand(void)
{
	struct bytes bytes = { 0 };

	append(&bytes, "\211bufpool export\r\n\032\n\1\0\0\0", FIRST_RECORD_AT, false);
	APPEND_RECORD(&bytes, "\x1a\x00");
	APPEND_RECORD(&bytes, "\x08\x03\x22\x04\x08\x03\x78\x01");
	append(&bytes, "abc", 3, true);
	return bytes;
}

void end_by_hand(const struct fixture *f, struct bytes *bytes)
{
	APPEND_RECORD(bytes, "\x2a\x05\x0a\x01n\x10\x00");
	APPEND_RECORD(bytes, "\x42\x00");
	write_bytes(f, bytes->data, bytes->n);
}

struct bp_msg make_with_parts(bp_pool *pool, uint8_t key, size_t payload_bytes)
{
	static struct bp_buf parts[3];
	struct bp_msg msg = { .header_size = 1, .header = { key }, .parts = parts, .n_parts = 3 };

	if (payload_bytes > 0)
		msg.buf = alloc_filled(pool, payload_bytes, key);
	parts[0] = alloc_filled(pool, WHOLE_PART_BYTES, key + 1U);
	parts[1] = parts[2] = alloc_filled(pool, RANGE_OFFSET + RANGE_BYTES, 0);
	test_ok(bp_set_size(pool, parts[1].handle, 1));
	test_ok(bp_retain(pool, parts[1].handle, NULL));
	parts[1].size = 0;
	parts[2].data = (char *)parts[2].data + RANGE_OFFSET;
	parts[2].size = RANGE_BYTES;
	test_fill(parts[2].data, RANGE_BYTES, key + 2U);
	return msg;
}

void assert_with_parts(bp_pool *pool, const struct bp_msg *msg, uint8_t key, size_t payload_bytes)
{
	struct bp_buf parts[3];

	test_true(msg->header_size == 1 && msg->header[0] == key);
	test_true(msg->buf.size == payload_bytes && test_verify(msg->buf.data, payload_bytes, key));
	test_equal(msg->n_parts, 3);
	test_ok(bp_msg_parts(pool, msg, parts));
	test_true(parts[0].size == WHOLE_PART_BYTES &&
		  test_verify(parts[0].data, WHOLE_PART_BYTES, key + 1U));
	test_equal(parts[1].size, 0);
	test_true(parts[2].size == RANGE_BYTES &&
		  test_verify(parts[2].data, RANGE_BYTES, key + 2U));
	for (size_t i = 0; i < BP_ARRAY_SIZE(parts); i++)
		test_ok(bp_release(pool, parts[i].handle));
}
