/* What the tests of commit and decommit share. */
#pragma once

#include "client/core/pool.h"
#include "shm/region/memory-table.h"
#include "tests/harness/fixture.h"

#define SURVIVOR_BYTES (16 * BP_KIB)

uint64_t committed_bytes(bp_pool *pool);
uint64_t n_commits(const bp_pool *pool);

void assert_survivors_whole(const struct hoard *hoard);

/* Allocates buffers of SURVIVOR_BYTES until the pool refuses, and keeps every `n`th. */
struct hoard burst(bp_pool *pool, size_t n);

/* How many buffers of this size the pool gives; they are released again. */
size_t count_grants(bp_pool *pool, size_t size);
