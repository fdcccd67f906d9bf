#include "tests/cache/support.h"

#include <sys/syscall.h>

bp_handle must_alloc(bp_pool *pool, size_t size)
{
	struct bp_buf buf = { 0 };

	test_ok(bp_alloc(pool, size, &buf));
	return buf.handle;
}

void cycle(bp_pool *pool, size_t size, size_t n)
{
	bp_handle *handles = calloc(n, sizeof(*handles));

	test_true(handles);
	for (size_t i = 0; i < n; i++)
		handles[i] = must_alloc(pool, size);
	for (size_t i = 0; i < n; i++)
		test_ok(bp_release(pool, handles[i]));
	free(handles);
}

void in_thread(void *(*body)(void *argument), void *argument)
{
	pthread_t thread;

	test_ok(pthread_create(&thread, NULL, body, argument));
	test_ok(pthread_join(thread, NULL));
}
