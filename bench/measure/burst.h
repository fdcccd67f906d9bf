/* A workload for bufpool and for malloc() alike. */
#pragma once

#include "bench/workloads/job.h"

/* size, count: processes. Reports "ms" until all have their buffers, and "p50_ms" for one. */
extern const struct bench_workload bench_burst;
