#include "tests/api/costs.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <malloc.h>
#include <stdatomic.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include "tests/harness/harness.h"
#include "util/util.h"

#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
#define SANITIZER_OWNS_MALLOC
#elif defined(__has_feature)
#if __has_feature(address_sanitizer) || __has_feature(thread_sanitizer)
#define SANITIZER_OWNS_MALLOC
#endif
#endif

static _Atomic uint64_t n_mallocs;

uint64_t count_mallocs(void)
{
	return n_mallocs;
}

#ifdef SANITIZER_OWNS_MALLOC

/* The sanitizer calls this on each allocation. GCC has no header that declares it. */
BP_EXPORT void __sanitizer_malloc_hook(const volatile void *block, size_t size);

void __sanitizer_malloc_hook(const volatile void *block, size_t size)
{
	(void)block;
	(void)size;
	n_mallocs++;
}

#else

/* These stand in front of glibc's, also for the calls that glibc makes itself. */
void *__libc_malloc(size_t size);
void *__libc_calloc(size_t nmemb, size_t size);
void *__libc_realloc(void *ptr, size_t size);
void *__libc_memalign(size_t alignment, size_t size);

BP_EXPORT void *malloc(size_t size)
{
	n_mallocs++;
	return __libc_malloc(size);
}

BP_EXPORT void *calloc(size_t nmemb, size_t size)
{
	n_mallocs++;
	return __libc_calloc(nmemb, size);
}

BP_EXPORT void *realloc(void *ptr, size_t size)
{
	n_mallocs++;
	return __libc_realloc(ptr, size);
}

BP_EXPORT void *aligned_alloc(size_t alignment, size_t size)
{
	n_mallocs++;
	return __libc_memalign(alignment, size);
}

BP_EXPORT int posix_memalign(void **memptr, size_t alignment, size_t size)
{
	*memptr = aligned_alloc(alignment, size);
	return *memptr ? 0 : ENOMEM;
}

#endif

void forbid_system_calls(void)
{
	struct sock_filter rules[] = {
		BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
		BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_exit_group, 0, 1),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
	};
	const struct sock_fprog filter = { .len = BP_ARRAY_SIZE(rules), .filter = rules };

	test_ok(prctl(PR_SET_DUMPABLE, 0));
	test_ok(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
	test_ok(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter));
}

/* Not _exit(), in which a sanitizer makes calls of its own. */
void exit_quietly(int status)
{
	syscall(SYS_exit_group, status);
}
