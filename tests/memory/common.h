/* What the tests of commit and decommit share. */
#pragma once

#include "client/core/pool.h"
#include "shm/region/memory-table.h"
#include "tests/api/support.h"

#define SURVIVOR_BYTES (16 * BP_KIB)

int run_hole_tests(void);
int run_fixed_io_tests(void);
int run_huge_tests(void);
int run_kernel_page_tests(void);
int run_locked_arena_tests(void);
int run_no_punch_tests(void);
int run_resize_tests(void);
int run_stray_tests(void);
int run_survivor_tests(void);

uint64_t committed_bytes(bp_pool *pool);
uint64_t n_commits(const bp_pool *pool);

void assert_survivors_whole(const struct hoard *hoard);

/* Allocates buffers of SURVIVOR_BYTES until the pool refuses, and keeps every `n`th. */
struct hoard burst(bp_pool *pool, size_t n);

/* How many buffers of this size the pool gives; they are released again. */
size_t count_grants(bp_pool *pool, size_t size);

/* A file in the daemon's folder. */
#define TEST_PATH_BYTES 128
void path_of(const struct fixture *f, const char *name, char path[TEST_PATH_BYTES]);
