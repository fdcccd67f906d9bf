/*
 * A ring's table of the file descriptors that have unfinished operations. The program must keep
 * such a descriptor open, so the number refers to the same file for as long as its entry exists.
 */
#pragma once

#include "client/io/ring/order.h"
#include "client/io/step.h"

struct bp_descriptor {
	int fd; /* -1 after bp_descriptors_forget() */
	enum bp_file_kind kind;
	bool takes_offsets; /* false if the file cannot seek, or if that is not known yet */
	uint32_t n_users;
	/*
	 * Failed zero-copy sends that are not reported yet, because the kernel still has their
	 * buffers.
	 */
	uint32_t n_unreported_failures;
	struct bp_descriptor *next; /* in its hash bucket, or in the free list */
	struct bp_fd_watch watch;
	struct bp_order order;
};

/* A hash table, keyed by descriptor number. */
struct bp_descriptors {
	struct bp_descriptor **buckets;
	uint32_t mask;
	struct bp_descriptor *entries;
	uint32_t n_touched; /* how many of `entries` have ever been used */
	struct bp_descriptor *free;
};

int bp_descriptors_init(struct bp_descriptors *table, uint32_t max_users);
void bp_descriptors_fini(struct bp_descriptors *table);

/* NULL if `fd` has no entry. */
struct bp_descriptor *bp_descriptors_find(struct bp_descriptors *table, int fd);

/* Reference counting: the first get creates the entry, and the last put frees it. */
struct bp_descriptor *bp_descriptors_get(struct bp_descriptors *table, int fd);
void bp_descriptors_put(struct bp_descriptors *table, struct bp_descriptor *descriptor);

/* For a descriptor that is being closed: the next use of its number gets a new entry. */
void bp_descriptors_forget(struct bp_descriptors *table, struct bp_descriptor *descriptor);

/* The descriptor's kind of file. The kernel is asked once, and the answer is kept. */
static inline enum bp_file_kind bp_descriptor_kind(struct bp_descriptor *descriptor)
{
	if (descriptor->kind == BP_FILE_UNKNOWN)
		descriptor->kind = bp_probe_kind(descriptor->fd);
	return descriptor->kind;
}

/*
 * Whether pread(2) and pwrite(2) work on the descriptor. A transfer at an offset needs to know only
 * this, which is cheaper to find out than the kind of file. Only the answer "true" is cached.
 */
static inline bool bp_descriptor_takes_offsets(struct bp_descriptor *descriptor)
{
	if (!descriptor->takes_offsets)
		descriptor->takes_offsets = bp_probe_takes_offsets(descriptor->fd);
	return descriptor->takes_offsets;
}

/* Forgets what is known about the file, so that the next operation asks the kernel again. */
static inline void bp_descriptor_doubt(struct bp_descriptor *descriptor)
{
	descriptor->kind = BP_FILE_UNKNOWN;
	descriptor->takes_offsets = false;
}
