/* A parcel is a numbered message (numbers.h) whose parts follow from its number too. */
#pragma once

#include "tests/harness/numbers.h"

#define PARCEL_PARTS_MAX 3U

/* It points into itself, so it is not to be copied. */
struct parcel {
	struct bp_msg msg;
	struct bp_buf parts[PARCEL_PARTS_MAX];
};

/* How many parts this parcel has: a whole buffer, a range of another, and the first again. */
static inline uint32_t parcel_n_parts(uint64_t number)
{
	return (uint32_t)(number / 2 % (PARCEL_PARTS_MAX + 1));
}

/* Whether this parcel is only parts. Its number is then in its header. */
static inline bool parcel_has_no_buf(uint64_t number)
{
	return number % 16 == 14;
}

void parcel_make(struct parcel *parcel, bp_pool *pool, uint64_t number);
/* For a parcel that could not be sent. */
void parcel_release(const struct parcel *parcel, bp_pool *pool);
/* Sends a parcel without waiting; if that fails, it is released. */
int parcel_put(bp_pool *pool, bp_endpoint *endpoint, uint64_t number);

/* The number of a parcel that has been received. It and all of its parts must be live and whole. */
uint64_t parcel_number(bp_pool *pool, const struct bp_msg *msg);
/* Receives a parcel, which must come, and acknowledges or releases it. Returns its number. */
uint64_t parcel_get(bp_pool *pool, bp_endpoint *endpoint);
