/* First fit over a bitmap of pages in use, for runs of any length that start on any page. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

void bp_fit_reset(uint64_t *map, uint32_t n_total);

/*
 * Allocates up to `*n_runs` adjacent runs of `n_pages` from the lowest free range that holds one.
 * Returns the first page, or -1. Sets `*n_runs` to how many it got, and keeps `*longest`, the
 * length of the longest free range, up to date.
 */
int32_t bp_fit_take(uint64_t *map, uint32_t n_total, uint32_t n_pages, uint32_t *n_runs,
		    uint32_t *longest);

/* Takes one particular run, which lies inside the chunk; false if it is not free. */
bool bp_fit_reserve(uint64_t *map, uint32_t n_total, uint32_t page, uint32_t n_pages);

/* Frees pages, and returns the length of the free run that they are now part of. */
uint32_t bp_fit_give(uint64_t *map, uint32_t n_total, uint32_t page, uint32_t n_pages);

uint32_t bp_fit_longest(const uint64_t *map, uint32_t n_total);
