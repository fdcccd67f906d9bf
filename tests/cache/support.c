#include "tests/cache/support.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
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

void forbid_membarrier(void)
{
	struct sock_filter filter[] = {
		BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
		BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_membarrier, 0, 1),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | ENOSYS),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
	};

	test_ok(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
	test_ok(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER,
		      &(struct sock_fprog){ BP_ARRAY_SIZE(filter), filter }));
}
