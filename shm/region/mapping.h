/*
 * Mapping files that are mostly holes, so that nothing fills them: no lock, dump or debugging tool.
 */
#pragma once

#include <stddef.h>
#include <stdint.h>

/* Address space with no memory behind it. Fails as mmap() does. */
void *bp_map_reserve(size_t bytes);
/* The same at a given address, which must be free. */
int bp_map_reserve_at(void *start, size_t bytes);

/*
 * Maps a file, or private memory if `fd` is -1, over reserved addresses. Forks do not get a file.
 */
int bp_map_sparsely(void *start, size_t bytes, int fd, uint64_t offset);

/* Only advice: huge pages or read-ahead would fill the holes between the tables' entries. */
void bp_map_keep_holes(void *start, size_t bytes);

/* All three steps, for a set of tables. */
int bp_map_tables(uint8_t **base, size_t bytes, int fd, uint64_t offset);
