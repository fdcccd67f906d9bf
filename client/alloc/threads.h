/* The threads that have caches. bp_cache_get(), which cache.h declares, is in threads.c too. */
#pragma once

/* In the child of a fork, under the fork lock. */
void bp_threads_forked(void);
