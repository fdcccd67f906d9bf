/* What the layers on top of a connection (channels, I/O, ByteBuf) may ask of it. Not installed. */
#pragma once

#include <stdbool.h>

#include <bufpool/pool.h>

#include "client/process/fork-lock.h"

/* The address in the program to which a public call returns, which leak tracking records. */
#define BP_CALL_SITE __builtin_return_address(0)

/*
 * An attachment is embedded in an object, such as an endpoint or a ring, to get callbacks from its
 * connection. An object needs one if it must not outlive the connection, or has descriptors that
 * the child of a fork must close.
 */
struct bp_attachment {
	struct bp_attachment *next;
	/*
	 * Stops the object's threads or I/O. bp_close() calls it once, before taking the fork lock,
	 * so it may wait. May be NULL.
	 */
	void (*stop)(struct bp_attachment *attachment);
	/*
	 * Frees the object. bp_close() calls it under the fork lock, while the pool is still
	 * usable. It must call bp_pool_detach().
	 */
	void (*close)(struct bp_attachment *attachment);
	/*
	 * Closes the object's descriptors in the child of a fork. It must be async-signal-safe, and
	 * must not touch the region.
	 */
	void (*forked)(struct bp_attachment *attachment);
};

/* Add an attachment to the connection, and remove it. The caller may hold the fork lock. */
void bp_pool_attach(bp_pool *pool, struct bp_attachment *attachment);
void bp_pool_detach(bp_pool *pool, struct bp_attachment *attachment);

/* 0 if the pool is usable; -EINVAL for NULL; -ECHILD if it was inherited across a fork. */
int bp_pool_usable(const bp_pool *pool);

/*
 * A descriptor that keeps this connection's lease alive for as long as its open file description
 * lasts. The pool still owns the descriptor: put it into a ring's file table, do not close it.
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
 * The chunk's epoch: 0 while the chunk has no memory, and a new number whenever it gets new pages.
 * `bytes` is how much of it is committed, which is less than all at the end of a huge buffer. The
 * pages of a buffer to which the caller has a reference are never replaced.
 */
uint32_t bp_pool_chunk_epoch(const bp_pool *pool, uint32_t number, uint64_t *bytes);

/* A count that changes whenever any chunk is decommitted. Reading it costs one load. */
uint32_t bp_pool_return_count(const bp_pool *pool);
