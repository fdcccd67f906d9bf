/*
 * channel-peer SOCKET send|recv CHANNEL NUMBER...: a program with the static library of release
 * 0.1. It sends these numbers, or receives them in any order, and waits for as long as that takes.
 */
#include <stdlib.h>
#include <string.h>

#include "tests/harness/harness.h"

int main(int argc, char **argv)
{
	bp_channel *channel;
	uint64_t balance = 0;
	bp_pool *pool;

	test_true(argc > 4);
	test_ok(bp_connect(argv[1], &pool));
	test_ok(bp_channel_open(pool, argv[3], 1, &channel));
	for (int i = 4; i < argc; i++) {
		uint64_t number = strtoull(argv[i], NULL, 10);
		struct bp_buf buf;

		if (strcmp(argv[2], "send") == 0) {
			test_ok(bp_alloc(pool, sizeof(number), &buf));
			memcpy(buf.data, &number, sizeof(number));
			test_ok(bp_send(channel, buf.handle, -1));
			continue;
		}
		balance += UINT64_C(1) << number;
		test_ok(bp_recv(channel, &buf, -1));
		test_equal(buf.size, sizeof(number));
		memcpy(&number, buf.data, sizeof(number));
		balance -= UINT64_C(1) << number;
		test_ok(bp_release(pool, buf.handle));
	}
	test_equal(balance, 0);
	bp_close(pool);
	return 0;
}
