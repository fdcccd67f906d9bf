/* The calls on named buffers. */
#include <bufpool/name.h>

#include "client/checker/checker.h"
#include "client/core/arguments.h"
#include "client/share/account.h"
#include "shm/share/names.h"

int bp_name_put(bp_pool *pool, const char *name, bp_handle handle, unsigned flags)
{
	struct bp_effect effect = { 0 };
	int r = flags & ~BP_NAME_NO_REPLACE ? -EINVAL : bp_pool_check_name(pool, name);

	if (r < 0)
		return r;

	const bool given = bp_checker_give(pool, handle);
	r = bp_names_put(&pool->region, name, handle, !(flags & BP_NAME_NO_REPLACE), &effect);
	if (r < 0)
		bp_checker_undo(pool, handle, given);
	bp_pool_charge(pool, effect.bytes);
	return r;
}

int bp_name_get(bp_pool *pool, const char *name, struct bp_buf *buf)
{
	struct bp_effect effect = { 0 };
	uint64_t handle = 0;

	int r = buf ? bp_pool_check_name(pool, name) : -EINVAL;
	if (r == 0)
		r = bp_names_get(&pool->region, name, &handle, &effect);
	if (r < 0)
		return r;
	if (!bp_output_buf(buf, &pool->region, bp_handle_index(handle)))
		return bp_reject_damaged(&pool->region, handle);
	bp_account(pool, &effect, handle, BP_CALL_SITE);
	bp_checker_gain(pool, handle);
	return 0;
}

int bp_name_remove(bp_pool *pool, const char *name)
{
	const int r = bp_pool_check_name(pool, name);

	return r < 0 ? r : bp_names_remove(&pool->region, name);
}

int bp_name_list(bp_pool *pool, bp_name_fn *visit, void *context)
{
	int r = visit ? bp_pool_check(pool) : -EINVAL;
	int damage = 0;

	for (uint32_t entry = 0; r == 0 && entry < bp_names_end(&pool->region); entry++) {
		struct bp_name_info info;
		const int taken = bp_names_read(&pool->region, entry, &info);

		if (taken > 0)
			r = visit(context, info.name, info.handle, info.size);
		else if (taken < 0)
			damage = taken;
	}
	return r ? r : damage;
}
