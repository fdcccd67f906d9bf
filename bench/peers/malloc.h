/* malloc() as a subject: glibc's, or that of the one library which LD_PRELOAD names. */
#pragma once

#include <dlfcn.h>
#include <string.h>

#include "bench/workloads/job.h"

typedef void *subject_id;

struct subject {
	char unused;
};

/* The loader only warns about a library that it cannot preload. */
static inline const char *subject_prepare(const struct bench_job *job)
{
	const char *wanted = getenv("LD_PRELOAD");
	Dl_info provider;

	(void)job;
	if (wanted && !(dladdr(dlsym(RTLD_DEFAULT, "malloc"), &provider) &&
			strstr(provider.dli_fname, wanted)))
		return "malloc() does not come from the library in LD_PRELOAD";
	return NULL;
}

static inline void subject_clean_up(const struct bench_job *job)
{
	(void)job;
}

static inline void subject_open(struct subject *s, const struct bench_job *job)
{
	(void)s;
	(void)job;
}

static inline void subject_close(struct subject *s)
{
	(void)s;
}

static inline void *subject_alloc(struct subject *s, size_t size, subject_id *id)
{
	void *data = malloc(size);

	(void)s;
	if (bp_unlikely(!data))
		bench_fail("out of memory");
	*id = data;
	return data;
}

static inline void subject_release(struct subject *s, subject_id id)
{
	(void)s;
	free(id);
}
