#include "client/core/pools.h"

#include "client/alloc/threads.h"
#include "client/checker/checker.h"
#include "client/core/child.h"
#include "client/core/lease-holder.h"
#include "client/process/pin.h"
#include "client/uplink/uplink.h"
#include "shm/manage/private.h"

static pthread_once_t handlers_once = PTHREAD_ONCE_INIT;
static int handlers_error;

static bp_pool *pools;
static uint64_t last_id;

/* The child has no mapping of the region. Its descriptors would keep the parent's lease alive. */
static void disown(bp_pool *pool)
{
	pool->inherited = true;
	pool->fast_id = BP_NO_FAST_PATH;
	bp_checker_stop(pool);
	bp_uplink_forked(pool->link);
	for (struct bp_attachment *each = pool->attachments; each; each = each->next)
		each->forked(each);
}

static void after_fork_in_parent(void)
{
	for (bp_pool *pool = pools; pool; pool = pool->next)
		if (bp_child_is_due(pool))
			disown(pool);
}

static void after_fork_in_child(void)
{
	bp_threads_forked();
	for (bp_pool *pool = pools; pool; pool = pool->next) {
		if (bp_child_is_due(pool) && bp_child_take_over(pool) == 0) {
			/* Without the thread, the descriptor still holds the lease. */
			(void)bp_lease_holder_start(pool);
			continue;
		}
		if (!pool->link && pool->region.base)
			bp_private_forked(&pool->region);
		else if (pool->link && !pool->inherited)
			disown(pool);
	}
}

static void install_handlers(void)
{
	handlers_error = bp_fork_install_handlers(after_fork_in_parent, after_fork_in_child);
}

/* Before the program's own constructors, even in a static link: fork-lock.h says why. */
__attribute__((constructor(101))) static void install_handlers_once(void)
{
	pthread_once(&handlers_once, install_handlers);
}

int bp_pools_add(bp_pool *pool)
{
	install_handlers_once();
	if (handlers_error)
		return handlers_error;
	bp_pin_code();

	bp_fork_block();
	pool->fast_id = pool->id = ++last_id;
	pool->next = pools;
	pools = pool;
	bp_fork_unblock();
	return 0;
}

void bp_pools_remove(bp_pool *pool)
{
	bp_fork_block();
	for (bp_pool **link = &pools; *link; link = &(*link)->next) {
		if (*link == pool) {
			*link = pool->next;
			break;
		}
	}
	bp_fork_unblock();
}

void bp_pools_end_loans_locked(const bp_pool *lender)
{
	for (bp_pool *pool = pools; pool; pool = pool->next)
		if (pool->lender == lender && !pool->inherited)
			disown(pool);
}

bp_pool *bp_pools_find_locked(uint64_t id)
{
	bp_pool *pool = pools;

	while (pool && (pool->id != id || pool->inherited || !pool->region.base))
		pool = pool->next;
	return pool;
}

void bp_pool_attach(bp_pool *pool, struct bp_attachment *attachment)
{
	bp_fork_block();
	attachment->next = pool->attachments;
	pool->attachments = attachment;
	bp_fork_unblock();
}

void bp_pool_detach(bp_pool *pool, struct bp_attachment *attachment)
{
	bp_fork_block();
	for (struct bp_attachment **link = &pool->attachments; *link; link = &(*link)->next) {
		if (*link == attachment) {
			*link = attachment->next;
			break;
		}
	}
	bp_fork_unblock();
}
