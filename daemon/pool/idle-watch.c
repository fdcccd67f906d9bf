#include "daemon/pool/idle-watch.h"

#include <sys/eventfd.h>

#include "daemon/runtime/log.h"
#include "shm/region/capabilities.h"
#include "shm/sync/futex.h"

#define LOOK_NS BP_NS_PER_S

static _Atomic uint32_t *flag_of(const struct bp_idle_watch *watch)
{
	return &watch->manager->region.header->asleep;
}

static void *await_clearing(void *context)
{
	struct bp_idle_watch *watch = context;

	for (;;) {
		while (sem_wait(&watch->started) < 0)
			;
		for (uint32_t seen; (seen = atomic_load(flag_of(watch)));)
			bp_futex_wait(flag_of(watch), seen, BP_FOR_EVER);
		eventfd_write(watch->cleared_fd, 1);
	}
	return NULL;
}

static int on_cleared(sd_event_source *source, int fd, uint32_t events, void *context)
{
	struct bp_idle_watch *watch = context;
	eventfd_t n;

	(void)source;
	(void)events;
	eventfd_read(fd, &n);
	watch->watching = false;
	bp_manager_schedule_decay(watch->manager);
	return 0;
}

static int on_timer(sd_event_source *timer, uint64_t now_us, void *context)
{
	struct bp_idle_watch *watch = context;

	(void)timer;
	(void)now_us;
	if (!atomic_load(flag_of(watch)))
		bp_manager_schedule_decay(watch->manager);
	return 0;
}

/* A pool with only spare chunks needs no timer: taking the last spare rings the doorbell. */
static bool has_memory_in_use(const struct bp_region *region)
{
	bp_bits_foreach(chunk, region->used_chunks, region->n_chunks)
		if (bp_chunk_owner(region, chunk) != BP_CHUNK_SPARE)
			return true;
	return false;
}

void bp_idle_watch_follow_up(struct bp_idle_watch *watch)
{
	const struct bp_region *region = &watch->manager->region;

	if (sd_event_source_get_enabled(watch->manager->timer, NULL) != 0)
		return;
	if (!watch->watching) {
		watch->watching = true;
		sem_post(&watch->started);
	}
	if (!bp_clients_all_have(region, BP_CAP_EXTENSION) && has_memory_in_use(region))
		bp_timer_ensure(watch->timer, LOOK_NS);
}

int bp_idle_watch_open(struct bp_idle_watch *watch, sd_event *event,
		       struct bp_region_manager *manager)
{
	*watch = (struct bp_idle_watch){ .manager = manager,
					 .cleared_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK) };
	sem_init(&watch->started, 0, 0);

	int r = watch->cleared_fd < 0 ? bp_errno()
				      : sd_event_add_io(event, NULL, watch->cleared_fd, EPOLLIN,
							on_cleared, watch);
	if (r >= 0)
		r = bp_timer_new(event, &watch->timer, on_timer, watch);
	if (r >= 0)
		r = bp_thread_spawn(await_clearing, watch);
	return r < 0 ? bp_log_errno(r, "cannot start the thread that waits for releases") : 0;
}
