#include "daemon/keeper.h"

#include <inttypes.h>
#include <string.h>
#include <sys/eventfd.h>

#include "daemon/log.h"
#include "daemon/survey.h"
#include "shm/manage/sweep.h"
#include "shm/region/bell.h"
#include "shm/region/clients.h"
#include "shm/region/lease.h"

static bool is_alive(struct bp_region *region, uint32_t token)
{
	const struct bp_keeper *keeper = BP_CONTAINER_OF(region, struct bp_keeper, region);

	/* Our claim proves every other daemon dead, even if its lease is the last thing to go. */
	if (bp_token_slot(token) == BP_DAEMON_SLOT)
		return token == region->token;
	return bp_lease_held(keeper->storage->fd, token) != 0;
}

static void on_damage(struct bp_region *region, const char *what)
{
	BP_CONTAINER_OF(region, struct bp_keeper, region)->n_damages++;
	bp_log_limited(LOG_ERR, "the region is damaged: %s", what);
}

static void publish_quota(const struct bp_keeper *keeper)
{
	atomic_store(&keeper->region.header->quota_bytes, keeper->config->quota_bytes);
	atomic_fetch_add(&keeper->region.header->era, 1);
}

void bp_keeper_inspect(struct bp_keeper *keeper)
{
	struct bp_region *region = &keeper->region;

	if (!bp_region_intact(region)) {
		region->header->identity = region->identity;
		bp_region_damage(region, "its identity was overwritten, and has been restored");
	}
	if (bp_peek(&region->header->quota_bytes) != keeper->config->quota_bytes) {
		publish_quota(keeper);
		bp_region_damage(region, "its quota was overwritten, and has been restored");
	}

	const uint64_t n_damages = bp_peek(&region->header->counters.n_damages);
	if (n_damages != keeper->n_damages)
		bp_log_limited(
			LOG_ERR,
			"the region is damaged: a client has met overwritten metadata (%" PRIu64
			" in all); run 'bufpool check'",
			n_damages);
	keeper->n_damages = n_damages;
}

void bp_keeper_survey(struct bp_keeper *keeper)
{
	const char *fault = bp_survey(&keeper->supply);

	if (fault && fault != keeper->fault)
		bp_region_damage(&keeper->region, fault);
	keeper->fault = fault;
}

static int on_timer(sd_event_source *timer, uint64_t now_us, void *context)
{
	struct bp_keeper *keeper = context;

	(void)now_us;
	bp_keeper_survey(keeper);

	const uint64_t delay_ns =
		bp_upkeep_run(&keeper->upkeep, keeper->config->decay_ms * BP_NS_PER_MS);
	if (delay_ns > 0)
		bp_timer_start(timer, delay_ns);
	return 0;
}

static int on_return_timer(sd_event_source *timer, uint64_t now_us, void *context)
{
	struct bp_keeper *keeper = context;

	(void)timer;
	(void)now_us;
	bp_supply_recount(&keeper->supply);
	return 0;
}

void bp_keeper_follow_up(struct bp_keeper *keeper)
{
	bp_keeper_inspect(keeper);
	if (keeper->supply.returning_bytes > 0)
		bp_timer_ensure(keeper->return_timer, 0);
}

void bp_keeper_stir(struct bp_keeper *keeper)
{
	bp_timer_ensure(keeper->timer, 0);
}

void bp_keeper_configure(struct bp_keeper *keeper)
{
	publish_quota(keeper);
	bp_timer_start(keeper->timer, 0);
}

static void *listen_for_bell(void *context)
{
	struct bp_keeper *keeper = context;

	for (uint32_t heard = keeper->first_bell;;) {
		heard = bp_bell_wait(&keeper->region, heard);
		eventfd_write(keeper->bell_fd, 1);
	}
	return NULL;
}

static int on_bell(sd_event_source *source, int fd, uint32_t events, void *context)
{
	struct bp_keeper *keeper = context;
	eventfd_t n_rings;

	(void)source;
	(void)events;
	eventfd_read(fd, &n_rings);
	bp_supply_prepare(&keeper->supply);
	bp_keeper_stir(keeper);
	return 0;
}

/* The lease's descriptor stays open for the life of the process. */
static int take_slot(struct bp_keeper *keeper)
{
	const struct bp_client_info self = {
		.token = bp_client_next_token(&keeper->region, BP_DAEMON_SLOT),
		.pid = getpid(),
		.uid = geteuid(),
		.gid = getegid(),
		.attached_s = (uint64_t)time(NULL),
		.command = "bufpoold",
	};

	const int r = bp_lease_open(keeper->storage->fd, self.token);
	if (r < 0)
		return r;
	bp_client_enter(&keeper->region, &self);
	bp_region_assume(&keeper->region, self.token);
	return 0;
}

int bp_keeper_open(struct bp_keeper *keeper, sd_event *event, const struct bp_storage *storage,
		   const struct bp_config *config)
{
	struct bp_region *region = &keeper->region;

	*keeper = (struct bp_keeper){
		.upkeep = { .supply = &keeper->supply },
		.storage = storage,
		.config = config,
	};
	int r = bp_region_map(region, &storage->identity, storage->fd, storage->data_fd);
	if (r < 0)
		return bp_log_errno(r, "cannot map the region of %s",
				    BP_TEXT_SIZE(storage->identity.shape.budget_bytes));

	/* A file has no seals. Its tables are holes if it was copied, or its maker was killed. */
	if (storage->identity.flags & BP_REGION_FILE)
		bp_log_on_sigbus("the backing file was cut short, or its file system has failed");
	r = bp_region_populate(region, region->base, region->fixed_bytes);
	if (r < 0)
		return bp_log_errno(r, "cannot keep the pool's tables in the backing file");
	r = take_slot(keeper);
	if (r < 0)
		return bp_log_errno(r, "cannot take the daemon's lease through /proc");

	region->is_alive = is_alive;
	region->on_damage = on_damage;
	keeper->first_bell = atomic_load(&region->header->bell);
	keeper->n_damages = bp_peek(&region->header->counters.n_damages);
	if (keeper->n_damages > 0)
		bp_log(LOG_WARNING, "the region was found damaged before; run 'bufpool check'");

	r = bp_timer_new(event, &keeper->timer, on_timer, keeper);
	if (r >= 0)
		r = bp_timer_new_eager(event, &keeper->return_timer, on_return_timer, keeper);
	return r < 0 ? bp_log_errno(r, "cannot make a timer") : 0;
}

int bp_keeper_take_stock(struct bp_keeper *keeper, bool deserted)
{
	const struct bp_storage *storage = keeper->storage;
	const struct bp_backing backing = { &keeper->region, storage->fd, storage->data_fd };

	/* A file that clients still use is no copy, and must be served even on a full disk. */
	const int r = deserted ? bp_backing_restore(&backing) : 0;
	if (r < 0)
		return bp_log_errno(r, "cannot fill the holes in the backing file's buffers");
	bp_supply_init(&keeper->supply, &keeper->region, storage->fd, storage->data_fd);
	if (deserted) {
		bp_keeper_survey(keeper);
		bp_sweep_distrust(&keeper->region);
	}
	return 0;
}

/* A new pool that cannot get one chunk is useless; an adopted one still has its contents. */
static int commit_first_spare(struct bp_keeper *keeper)
{
	const char *chunk = BP_TEXT_SIZE(bp_chunk_bytes(&keeper->region));
	const int r = bp_supply_grow(&keeper->supply);

	if (r == 0)
		return 0;
	if (keeper->storage->adopted) {
		if (r != -ENOMEM)
			bp_log(LOG_WARNING, "the pool cannot grow for now: %s", strerror(-r));
		return 0;
	}
	if (keeper->storage->data_fd >= 0)
		return bp_log_refusal(r,
				      "this host has too few free huge pages for one chunk of %s: "
				      "raise vm.nr_hugepages, or leave out --huge-pages",
				      chunk);
	return bp_log_errno(r, "cannot commit the first chunk of %s", chunk);
}

int bp_keeper_start(struct bp_keeper *keeper, sd_event *event)
{
	int r = commit_first_spare(keeper);

	if (r < 0)
		return r;
	bp_keeper_configure(keeper);

	keeper->bell_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	r = keeper->bell_fd < 0
		    ? bp_errno()
		    : sd_event_add_io(event, NULL, keeper->bell_fd, EPOLLIN, on_bell, keeper);
	if (r >= 0)
		r = bp_thread_spawn(listen_for_bell, keeper);
	return r < 0 ? bp_log_errno(r, "cannot start the thread that waits for clients' calls") : 0;
}
