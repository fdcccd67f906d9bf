/* What a pool's creator chooses. Everything else about the layout follows from it. */
#pragma once

#include <stdint.h>

#define BP_DEFAULT_BUDGET_BYTES (UINT64_C(1) << 30)
#define BP_DEFAULT_PAGE_BYTES 8192U
#define BP_DEFAULT_MAX_ORDER 11U

#define BP_ARENAS_MAX 256U
#define BP_CLIENTS_MAX 2000U
#define BP_CHANNELS_MAX 1024U
#define BP_NAMES_MAX 16384U

enum bp_policy {
	BP_POLICY_BUDDY,
	BP_POLICY_PACKED,
};

struct bp_shape {
	uint64_t budget_bytes;
	uint32_t page_bytes;
	uint32_t max_order;
	uint32_t n_arenas;
	uint32_t policy; /* enum bp_policy */
};

/* Sets the defaults above, policy buddy, and the default number of arenas for this host. */
void bp_shape_init(struct bp_shape *shape);

/*
 * The default number of arenas: two for each CPU, but fewer in a small budget, since each arena in
 * use takes at least a chunk. The shape need not be valid.
 */
uint32_t bp_shape_default_arenas(const struct bp_shape *shape, uint32_t n_cpus);

/*
 * Sets `n_arenas` to the default for this host's CPUs. Call it again after changing the budget or
 * the geometry.
 */
void bp_shape_choose_arenas(struct bp_shape *shape);

/* NULL for a valid shape, else a constant phrase that says which limit it breaks. */
const char *bp_shape_fault(const struct bp_shape *shape);
