/* What the layers on top of a connection (channels, I/O, ByteBuf) may ask of it. Not installed. */
#pragma once

#include <stdbool.h>

#include <bufpool/pool.h>

#include "client/process/fork-lock.h"

/* In an exported call: the address in the user's code that it returns to. */
#define BP_CALL_SITE __builtin_return_address(0)

/* An object that must not outlive its connection, or that holds descriptors across a fork. */
struct bp_attachment {
	struct bp_attachment *next;
	/* From bp_close(), once, before it takes the fork lock: for long waits. May be NULL. */
	void (*stop)(struct bp_attachment *attachment);
	/* From bp_close(), under the fork lock, while the pool works. Must bp_pool_detach(). */
	void (*close)(struct bp_attachment *attachment);
	/* In the child of a fork, async-signal-safe: close descriptors, touch nothing shared. */
	void (*forked)(struct bp_attachment *attachment);
};

/* Both may be called under the fork lock. */
void bp_pool_attach(bp_pool *pool, struct bp_attachment *attachment);
void bp_pool_detach(bp_pool *pool, struct bp_attachment *attachment);

/* 0, -EINVAL for NULL, or -ECHILD. */
int bp_pool_usable(const bp_pool *pool);

/*
 * A descriptor that keeps this connection's lease alive for as long as its open file description
 * lasts. It stays the pool's: put it into a ring's file table, do not close it.
 */
int bp_pool_lease_fd(bp_pool *pool, int *fd);

/* Adds to the bytes that this connection has registered with io_uring, for bufpool stat. */
void bp_pool_count_pinned(bp_pool *pool, int64_t bytes);

/* Where buffer bytes lie: chunk `i` starts at data + (i << chunk_shift). Fixed for a connection. */
struct bp_pool_span {
	uint8_t *data;
	uint32_t n_chunks;
	unsigned chunk_shift;
	bool on_disk; /* a file that is not in memory, whose pages the kernel refuses to pin */
};

void bp_pool_get_span(const bp_pool *pool, struct bp_pool_span *span);

/*
 * Names the present commit of a chunk: 0 while it has no memory, and a new number whenever it gets
 * new pages. `bytes` is how much of it is committed: less than all at the end of a huge buffer.
 * Both hold still while the caller has a reference to a buffer in the chunk.
 */
uint32_t bp_pool_chunk_epoch(const bp_pool *pool, uint32_t number, uint64_t *bytes);

/* Changes whenever any chunk goes back to the kernel. One load. */
uint32_t bp_pool_return_count(const bp_pool *pool);
