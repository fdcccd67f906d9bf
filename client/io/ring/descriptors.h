/*
 * What a ring knows of each descriptor that has an unfinished operation. The caller keeps such a
 * descriptor open, so its number means one file for exactly as long as the entry lasts.
 */
#pragma once

#include "client/io/ring/order.h"
#include "client/io/step.h"

struct bp_descriptor {
	int fd; /* -1 after bp_descriptors_forget() */
	enum bp_file_kind kind;
	bool takes_offsets; /* false too while that is not known */
	uint32_t n_users;
	uint32_t n_unreported_failures; /* failed sends whose completions await a notification */
	struct bp_descriptor *next; /* in its bucket, or among the free ones */
	struct bp_fd_watch watch;
	struct bp_order order;
};

/* A hash table, keyed by descriptor number. */
struct bp_descriptors {
	struct bp_descriptor **buckets;
	uint32_t mask;
	struct bp_descriptor *entries;
	uint32_t n_touched; /* entries past these were never used */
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

/* Asks the kernel only once for each entry. */
static inline enum bp_file_kind bp_descriptor_kind(struct bp_descriptor *descriptor)
{
	if (descriptor->kind == BP_FILE_UNKNOWN)
		descriptor->kind = bp_probe_kind(descriptor->fd);
	return descriptor->kind;
}

/* Cheaper than asking for its kind, and all that a transfer at an offset needs to know. */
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
