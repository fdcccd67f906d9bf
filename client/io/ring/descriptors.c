#include "client/io/ring/descriptors.h"

int bp_descriptors_init(struct bp_descriptors *table, uint32_t max_users)
{
	/* Descriptors are small and dense, so their low bits serve as the hash. */
	const uint32_t n_buckets = 2U << bp_log2_up(max_users);

	*table = (struct bp_descriptors){
		.buckets = calloc(n_buckets, sizeof(struct bp_descriptor *)),
		.mask = n_buckets - 1,
		.entries = calloc(max_users, sizeof(struct bp_descriptor)),
	};
	return table->buckets && table->entries ? 0 : -ENOMEM;
}

void bp_descriptors_fini(struct bp_descriptors *table)
{
	free(table->buckets);
	free(table->entries);
}

static struct bp_descriptor **link_to(struct bp_descriptors *table, int fd)
{
	struct bp_descriptor **link = &table->buckets[(uint32_t)fd & table->mask];

	while (*link && (*link)->fd != fd)
		link = &(*link)->next;
	return link;
}

struct bp_descriptor *bp_descriptors_find(struct bp_descriptors *table, int fd)
{
	return *link_to(table, fd);
}

static struct bp_descriptor *make_entry(struct bp_descriptors *table, int fd)
{
	struct bp_descriptor *descriptor = table->free;

	if (descriptor)
		table->free = descriptor->next;
	else
		descriptor = &table->entries[table->n_touched++];
	descriptor->fd = fd;
	bp_descriptor_doubt(descriptor);
	descriptor->next = NULL;
	TAILQ_INIT(&descriptor->watch.steps);
	bp_order_init(&descriptor->order);
	return descriptor;
}

struct bp_descriptor *bp_descriptors_get(struct bp_descriptors *table, int fd)
{
	struct bp_descriptor **link = link_to(table, fd);

	if (!*link)
		*link = make_entry(table, fd);
	(*link)->n_users++;
	return *link;
}

void bp_descriptors_forget(struct bp_descriptors *table, struct bp_descriptor *descriptor)
{
	if (descriptor->fd >= 0)
		*link_to(table, descriptor->fd) = descriptor->next;
	descriptor->fd = -1;
}

void bp_descriptors_put(struct bp_descriptors *table, struct bp_descriptor *descriptor)
{
	if (--descriptor->n_users > 0)
		return;
	bp_descriptors_forget(table, descriptor);
	descriptor->next = table->free;
	table->free = descriptor;
}
