/* Runs bufpoold as gVisor would: it can neither punch holes, find them nor populate them. */
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include "tests/harness/harness.h"
#include "util/util.h"

/* Makes a system call fail if one of its arguments lies in a range, with both ends included. */
static void refuse(uint32_t system_call, unsigned argument, uint32_t least, uint32_t most,
		   int error)
{
	const uint32_t low_half = (uint32_t)(offsetof(struct seccomp_data, args) + 8UL * argument) +
				  (__BYTE_ORDER__ == __ORDER_BIG_ENDIAN__ ? 4 : 0);
	struct sock_filter code[] = {
		BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
		BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, system_call, 0, 4),
		BPF_STMT(BPF_LD | BPF_W | BPF_ABS, low_half),
		BPF_JUMP(BPF_JMP | BPF_JGE | BPF_K, least, 0, 2),
		BPF_JUMP(BPF_JMP | BPF_JGT | BPF_K, most, 1, 0),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | (uint32_t)error),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
	};
	const struct sock_fprog program = { BP_ARRAY_SIZE(code), code };

	test_ok(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program));
}

int main(int argc, char **argv)
{
	char daemon[PATH_MAX];

	(void)argc;
	test_ok(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
	refuse(SYS_fallocate, 1, 1, UINT32_MAX, EOPNOTSUPP);
	refuse(SYS_madvise, 2, MADV_REMOVE, MADV_REMOVE, ENOSYS);
	refuse(SYS_madvise, 2, MADV_POPULATE_READ, MADV_COLLAPSE, EINVAL);
	refuse(SYS_lseek, 2, SEEK_DATA, SEEK_HOLE, EINVAL);
	test_built_path(daemon, "daemon/bufpoold");
	execv(daemon, argv);
	perror(daemon);
	return EXIT_FAILURE;
}
