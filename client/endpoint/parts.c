#include "client/endpoint/parts.h"

#include "client/alloc/quota.h"
#include "client/checker/checker.h"
#include "client/core/arguments.h"
#include "client/core/tracker.h"
#include "client/share/handle.h"
#include "shm/share/parts.h"

static_assert(BP_PARTS_MAX == BP_PART_LIST_MAX, "the header states the limit");

static int find_part(const struct bp_region *region, const struct bp_buf *buf, struct bp_part *part)
{
	struct bp_content content = { 0 };
	const int r = bp_find_payload(region, buf, &content);

	if (r == 0 && !content.ranged)
		content.size = bp_buffer_describe(region, bp_handle_index(buf->handle)).size;
	*part = (struct bp_part){ buf->handle, content.offset, content.size };
	return r;
}

int bp_parts_give(bp_pool *pool, bp_handle carrier, const struct bp_buf *parts, uint32_t n)
{
	bp_cleanup(bp_freep) struct bp_part *found = calloc(n, sizeof(*found));
	bp_cleanup(bp_freep) bool *given = calloc(n, sizeof(*given));
	struct bp_effect effect = { 0 };
	int r = found && given ? 0 : -ENOMEM;

	if (!bp_may_use(&pool->region, BP_CAP_JOBS))
		return -EOPNOTSUPP;
	for (uint32_t i = 0; r == 0 && i < n; i++)
		r = find_part(&pool->region, &parts[i], &found[i]);
	if (r < 0)
		return r;

	for (uint32_t i = 0; i < n; i++)
		given[i] = bp_checker_give(pool, parts[i].handle);
	r = bp_parts_attach(&pool->region, carrier, found, n, &effect);
	for (uint32_t i = 0; r < 0 && i < n; i++)
		bp_checker_undo(pool, parts[i].handle, given[i]);
	bp_pool_charge(pool, effect.bytes);
	return r;
}

void bp_parts_take_back(bp_pool *pool, bp_handle carrier, const struct bp_buf *parts, uint32_t n)
{
	struct bp_effect effect = { 0 };

	bp_parts_detach(&pool->region, carrier, &effect);
	bp_pool_charge(pool, effect.bytes);
	for (uint32_t i = 0; i < n; i++)
		bp_checker_gain(pool, parts[i].handle);
}

static int retain_part(bp_pool *pool, const struct bp_part *part, struct bp_buf *buf,
		       const void *site)
{
	const int r = bp_retain_from(pool, part->handle, buf, site);

	if (r < 0 || bp_narrow_buf(buf, part->offset, part->size))
		return r;
	bp_release(pool, part->handle);
	return bp_region_damage(&pool->region, "a part's range");
}

int bp_msg_parts(bp_pool *pool, const struct bp_msg *msg, struct bp_buf *parts)
{
	const void *site = BP_CALL_SITE;
	uint32_t n_taken = 0;

	int r = msg && (parts || !msg->n_parts) && msg->n_parts <= BP_PARTS_MAX
			? bp_pool_check(pool)
			: -EINVAL;
	if (r < 0 || msg->n_parts == 0)
		return r;

	bp_cleanup(bp_freep) struct bp_part *found = calloc(msg->n_parts, sizeof(*found));
	if (!found)
		return -ENOMEM;
	if (bp_ref_check(&pool->region, msg->buf.handle) == -ESTALE)
		return -ESTALE;
	if (bp_parts_count(&pool->region, msg->buf.handle) != msg->n_parts)
		return -EINVAL;
	if (!bp_parts_read(&pool->region, msg->buf.handle, found, msg->n_parts))
		return bp_region_damage(&pool->region, "a message's parts");

	while (n_taken < msg->n_parts &&
	       (r = retain_part(pool, &found[n_taken], &parts[n_taken], site)) == 0)
		n_taken++;
	while (r < 0 && n_taken > 0)
		bp_release(pool, found[--n_taken].handle);
	return r;
}
