/* Messages that carry one number, for all tests of endpoints. They work in children too. */
#pragma once

#include "tests/harness/harness.h"
#include "util/util.h"

/* The options are designated initializers, after the role. */
#define OPTIONS(...) (&(struct bp_endpoint_options){ .role = __VA_ARGS__ })
#define OPEN(pool, name, ...) open_endpoint(pool, name, OPTIONS(__VA_ARGS__))
#define TRY_OPEN(pool, name, ...) try_open(pool, name, OPTIONS(__VA_ARGS__))

bp_endpoint *open_endpoint(bp_pool *pool, const char *name,
			   const struct bp_endpoint_options *options);
/* The result of opening; what did open is closed again. */
int try_open(bp_pool *pool, const char *name, const struct bp_endpoint_options *options);

/* A message of one number. Odd numbers have a header too, whose bytes and size follow from them. */
struct bp_msg make_msg(bp_pool *pool, uint64_t number);
/* The number of such a message, whose header must be right. */
uint64_t msg_number(const struct bp_msg *msg);

/* Sends one; if that fails, it is released. */
int put(bp_pool *pool, bp_endpoint *endpoint, uint64_t number, int timeout_ms);
/* The same for the numbers from `first` to `last`, which must all fit. */
void put_all(bp_pool *pool, bp_endpoint *endpoint, uint64_t first, uint64_t last);
/* Sends a buffer of this size, and likewise. */
int put_sized(bp_pool *pool, bp_endpoint *endpoint, size_t size, int timeout_ms);

/* Receives a message, which must come. */
struct bp_msg take(bp_endpoint *endpoint);
/* Acknowledges or releases it, and returns its number. */
uint64_t finish(bp_pool *pool, bp_endpoint *endpoint, const struct bp_msg *msg);
uint64_t get(bp_pool *pool, bp_endpoint *endpoint);
/* The error of a receive that must fail. */
int recv_error(bp_endpoint *endpoint, int timeout_ms);

/* Has the pool use its map and its reserve of envelopes, as if half of them had been in use. */
void feign_crowding(bp_pool *pool);

uint64_t depth_of(bp_endpoint *endpoint);

/* A copy of a listing's figures, with its first few openers. */
struct description {
	struct bp_destination_info info;
	struct bp_opener_info openers[8];
	char dead_letter[BP_NAME_MAX + 1];
};

/* Of the channel, or else the topic, of this name. */
struct description describe(bp_pool *pool, const char *name);
/* How many channels and topics there are. */
unsigned count_destinations(bp_pool *pool);

/* Waits until the daemon has swept all who have ended, and asserts how many buffers are live. */
void assert_live(bp_pool *pool, uint64_t n_buffers);
