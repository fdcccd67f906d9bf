/* A plug-in that uses the pool for a moment, and leaves nothing open. */
#include <bufpool.h>

int plug_in_work(void);

int plug_in_work(void)
{
	struct bp_buf buf;
	bp_pool *pool;

	int r = bp_connect(NULL, &pool);
	if (r < 0)
		return r;
	r = bp_alloc(pool, 100, &buf);
	if (r == 0)
		r = bp_release(pool, buf.handle);
	bp_close(pool);
	return r;
}
