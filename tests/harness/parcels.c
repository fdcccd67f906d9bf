#include "tests/harness/parcels.h"

#include <string.h>

#define RANGE_OFFSET 8U

static size_t size_of_part(uint32_t part)
{
	return part == 1 ? 100 : 24;
}

static uint64_t key_of_part(uint64_t number, uint32_t part)
{
	return 2 * number + part % 2;
}

static struct bp_buf make_part(bp_pool *pool, uint64_t number, uint32_t part)
{
	const size_t offset = part == 1 ? RANGE_OFFSET : 0;
	struct bp_buf buf;

	test_ok(bp_alloc_wait(pool, offset + size_of_part(part), &buf, PATIENCE_MS));
	buf.data = (char *)buf.data + offset;
	buf.size -= offset;
	test_fill(buf.data, buf.size, key_of_part(number, part));
	return buf;
}

void parcel_make(struct parcel *parcel, bp_pool *pool, uint64_t number)
{
	if (parcel_has_no_buf(number)) {
		parcel->msg = (struct bp_msg){ .header_size = sizeof(number) };
		memcpy(parcel->msg.header, &number, sizeof(number));
	} else {
		parcel->msg = make_msg(pool, number);
	}
	parcel->msg.n_parts = parcel_n_parts(number);
	parcel->msg.parts = parcel->msg.n_parts > 0 ? parcel->parts : NULL;
	for (uint32_t i = 0; i < parcel->msg.n_parts; i++) {
		if (i < 2)
			parcel->parts[i] = make_part(pool, number, i);
		else
			test_ok(bp_retain(pool, parcel->parts[0].handle, &parcel->parts[i]));
	}
}

void parcel_release(const struct parcel *parcel, bp_pool *pool)
{
	if (parcel->msg.buf.handle)
		test_ok(bp_release(pool, parcel->msg.buf.handle));
	for (uint32_t i = 0; i < parcel->msg.n_parts; i++)
		test_ok(bp_release(pool, parcel->parts[i].handle));
}

int parcel_put(bp_pool *pool, bp_endpoint *endpoint, uint64_t number)
{
	struct parcel parcel;

	parcel_make(&parcel, pool, number);

	/* Sending a parcel without a buffer allocates one, and the daemon may be away. */
	int r;
	test_eventually((r = bp_endpoint_send(endpoint, &parcel.msg, sizeof(parcel.msg), 0)) !=
			-ENOTCONN);
	if (r < 0)
		parcel_release(&parcel, pool);
	return r;
}

uint64_t parcel_number(bp_pool *pool, const struct bp_msg *msg)
{
	struct bp_buf parts[PARCEL_PARTS_MAX];
	uint64_t number = 0, n_references = 0;

	if (msg->buf.size > 0) {
		number = msg_number(msg);
	} else {
		test_equal(msg->header_size, sizeof(number));
		memcpy(&number, msg->header, sizeof(number));
	}
	test_equal(msg->buf.size == 0, parcel_has_no_buf(number));
	test_ok(bp_ref_count(pool, msg->buf.handle, &n_references));
	test_equal(msg->n_parts, parcel_n_parts(number));
	test_ok(bp_msg_parts(pool, msg, parts));
	for (uint32_t i = 0; i < msg->n_parts; i++) {
		test_equal(parts[i].size, size_of_part(i));
		test_true(test_verify(parts[i].data, parts[i].size, key_of_part(number, i)));
		test_ok(bp_release(pool, parts[i].handle));
	}
	return number;
}

uint64_t parcel_get(bp_pool *pool, bp_endpoint *endpoint)
{
	const struct bp_msg msg = take(endpoint);
	const uint64_t number = parcel_number(pool, &msg);

	test_ok(msg.job ? bp_job_ack(endpoint, msg.job) : bp_release(pool, msg.buf.handle));
	return number;
}
