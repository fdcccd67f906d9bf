/* What the environment asks of a run, seeded numbers and byte patterns. */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "tests/harness/internal.h"

#define DEFAULT_SEED UINT64_C(20260101)

const char *test_policy(void)
{
	const char *policy = getenv("BUFPOOL_TEST_POLICY");

	return policy && policy[0] ? policy : "buddy";
}

unsigned test_number(const char *variable, unsigned otherwise)
{
	const char *text = getenv(variable);
	char *end = NULL;

	if (!text || !text[0])
		return otherwise;

	const unsigned long number = strtoul(text, &end, 10);
	if (*end || number == 0 || number > INT_MAX)
		test_fail("%s is not a positive number: %s", variable, text);
	return (unsigned)number;
}

uint64_t test_seed(void)
{
	const char *text = getenv("BUFPOOL_TEST_SEED");
	uint64_t seed = DEFAULT_SEED;

	if (text && text[0]) {
		char *end = NULL;

		seed = strtoull(text, &end, 0);
		if (*end)
			test_fail("BUFPOOL_TEST_SEED is not a number: %s", text);
	}
	(void)printf("BUFPOOL_TEST_SEED=%" PRIu64 "\n", seed);
	return seed;
}

/* SplitMix64, for which any state is a good one, 0 included. */
uint64_t test_random(uint64_t *state)
{
	uint64_t value = *state += UINT64_C(0x9e3779b97f4a7c15);

	value = (value ^ (value >> 30)) * UINT64_C(0xbf58476d1ce4e5b9);
	value = (value ^ (value >> 27)) * UINT64_C(0x94d049bb133111eb);
	return value ^ (value >> 31);
}

void test_fill(void *data, size_t size, uint64_t key)
{
	uint64_t state = test_random(&key);
	uint8_t *at = data;
	uint64_t word;

	for (; size >= sizeof(word); size -= sizeof(word), at += sizeof(word)) {
		word = test_random(&state);
		memcpy(at, &word, sizeof(word));
	}
	word = test_random(&state);
	if (size > 0)
		memcpy(at, &word, size);
}

bool test_verify(const void *data, size_t size, uint64_t key)
{
	uint64_t state = test_random(&key);
	const uint8_t *at = data;
	uint64_t word;

	for (; size >= sizeof(word); size -= sizeof(word), at += sizeof(word)) {
		memcpy(&word, at, sizeof(word));
		if (word != test_random(&state))
			return false;
	}
	word = test_random(&state);
	return size == 0 || memcmp(at, &word, size) == 0;
}
