#include "client/connect/fork.h"

#include "client/alloc/threads.h"
#include "client/checker/checker.h"
#include "client/connect/child.h"
#include "client/connect/lease-holder.h"
#include "client/core/pools.h"
#include "client/process/pin.h"
#include "client/uplink/uplink.h"
#include "shm/manage/private.h"

static pthread_once_t handlers_once = PTHREAD_ONCE_INIT;
static int handlers_error;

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
	for (bp_pool *pool = bp_pools_first_locked(); pool; pool = pool->next)
		if (bp_child_is_due(pool))
			disown(pool);
}

static void after_fork_in_child(void)
{
	bp_threads_forked();
	for (bp_pool *pool = bp_pools_first_locked(); pool; pool = pool->next) {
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

int bp_fork_register(bp_pool *pool)
{
	install_handlers_once();
	if (handlers_error)
		return handlers_error;
	bp_pin_code();
	bp_pools_add(pool);
	return 0;
}

void bp_fork_end_loans_locked(const bp_pool *lender)
{
	for (bp_pool *pool = bp_pools_first_locked(); pool; pool = pool->next)
		if (pool->lender == lender && !pool->inherited)
			disown(pool);
}
