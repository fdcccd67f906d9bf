/* Workloads whose cost lies in the kernel's pages, for bufpool and for malloc() alike. */
#pragma once

#include "bench/workloads/job.h"

/* size, count: the least and the most bytes. Reports "us" to allocate, fill and release a frame. */
extern const struct bench_workload bench_frames;

/* The same, but each frame is released only after the next has been filled. */
extern const struct bench_workload bench_overlapping_frames;

/* The same for bufpool alone, with another process that receives each frame and releases it. */
extern const struct bench_workload bench_passed_frames;

/*
 * size, count: buffers. Reports "ms" and "faults_per_mib" for allocating them in a new process and
 * writing to each page. For bufpool, "reader_ms" and "reader_faults_per_mib" are the same for
 * reading each page through another connection.
 */
extern const struct bench_workload bench_first_touch;

/* size, count: buffers, of which one in 100 lives on. Reports "resident_mib" after a trim. */
extern const struct bench_workload bench_survivors;
