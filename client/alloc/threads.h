/* The threads that have caches. bp_cache_get(), which cache.h declares, is in threads.c too. */
#pragma once

/* Updates the list of threads in the child of a fork. The caller holds the fork lock. */
void bp_threads_forked(void);
