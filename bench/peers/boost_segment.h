/* A managed_shared_memory of Boost.Interprocess, for C. Children inherit it at one address. */
#pragma once

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

/* NULL, or what went wrong. The segment's name is removed at once. */
const char *boost_segment_create(size_t bytes);

/* NULL if there is no room. */
void *boost_segment_allocate(size_t size);
void boost_segment_deallocate(void *data);

/* Zeroed bytes at the start of a cache line, the same ones for every call. */
void *boost_segment_root(size_t size);

#ifdef __cplusplus
}
#endif
