/* The host's side of the checks. It only reads and probes, and changes no setting. */
#include <liburing.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/utsname.h>

#include "tools/doctor/pool.h"
#include "tools/doctor/report.h"
#include "tools/doctor/socket.h"
#include "tools/doctor/storage.h"

#define OLDEST_MAJOR 6
#define OLDEST_MINOR 1
#define ROOMY_MEMLOCK_BYTES (64 * BP_MIB) /* enough to register a few default chunks */

BP_COMMAND(doctor, .summary = "check the socket, the pool and the host, and say how to mend them",
	   .details = "It exits with 1 if a check fails, but not for a warning or a note.\n");

/* The number after `key` at the start of a line of a file in /proc, or 0. */
static uint64_t read_proc(const char *path, const char *key)
{
	FILE *file = fopen(path, "re");
	char line[256];
	uint64_t value = 0;

	if (!file)
		return 0;
	while (fgets(line, sizeof(line), file))
		if (strncmp(line, key, strlen(key)) == 0)
			value = strtoull(line + strlen(key), NULL, 10);
	fclose(file);
	return value;
}

/* gVisor calls itself Linux 4.4, whatever it can do. `sandboxed` is for a pool that runs there. */
static bool check_kernel(bool sandboxed)
{
	struct utsname host = { 0 };
	char *rest;

	uname(&host);

	const unsigned long major = strtoul(host.release, &rest, 10);
	const unsigned long minor = strtoul(rest + (*rest == '.'), NULL, 10);

	if (major > OLDEST_MAJOR || (major == OLDEST_MAJOR && minor >= OLDEST_MINOR))
		return bp_doctor_say(BP_VERDICT_OK, "kernel", "Linux %s", host.release);
	if (sandboxed) {
		bp_doctor_say(BP_VERDICT_WARN, "kernel",
			      "Linux %s is too old, unless it is a sandbox such as gVisor",
			      host.release);
		return true;
	}
	bp_doctor_say(BP_VERDICT_FAIL, "kernel", "Linux %s is too old", host.release);
	bp_doctor_advise("boot Linux %d.%d or later", OLDEST_MAJOR, OLDEST_MINOR);
	return false;
}

/* Leaves `ring` open if it returns true. */
static bool check_io_uring(struct io_uring *ring)
{
	const int r = io_uring_queue_init(1, ring, 0);

	if (r == 0)
		return bp_doctor_say(BP_VERDICT_OK, "io_uring", "available");
	bp_doctor_say(BP_VERDICT_WARN, "io_uring", "%s: I/O will use plain system calls",
		      strerror(-r));
	if (read_proc("/proc/sys/kernel/io_uring_disabled", ""))
		bp_doctor_advise(
			"sysctl kernel.io_uring_disabled=0, or join kernel.io_uring_group");
	else if (r == -ENOMEM)
		bp_doctor_advise("raise the memlock limit, which rings count against");
	else
		bp_doctor_advise(
			"allow io_uring_setup, io_uring_enter and io_uring_register in the "
			"seccomp profile, on a kernel with CONFIG_IO_URING");
	return false;
}

/* Only a trial shows whether CAP_IPC_LOCK lifts the limit: in a user namespace it does not. */
static bool can_register(struct io_uring *ring, size_t bytes)
{
	const struct iovec memory = {
		mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), bytes
	};

	if (memory.iov_base == MAP_FAILED)
		return false;

	const bool registered = io_uring_register_buffers(ring, &memory, 1) == 0;
	if (registered)
		io_uring_unregister_buffers(ring);
	munmap(memory.iov_base, bytes);
	return registered;
}

/* `ring` is NULL where there is no io_uring. */
static void check_memlock(struct io_uring *ring)
{
	struct rlimit limit = { 0 };

	getrlimit(RLIMIT_MEMLOCK, &limit);

	const char *text =
		limit.rlim_cur == RLIM_INFINITY ? "unlimited" : BP_TEXT_SIZE(limit.rlim_cur);

	if (limit.rlim_cur >= ROOMY_MEMLOCK_BYTES) {
		bp_doctor_say(BP_VERDICT_OK, "memlock", "%s", text);
	} else if (ring && can_register(ring, limit.rlim_cur + BP_MIB)) {
		bp_doctor_say(BP_VERDICT_OK, "memlock", "%s, which CAP_IPC_LOCK lifts", text);
	} else {
		bp_doctor_say(BP_VERDICT_WARN, "memlock",
			      "%s: I/O beyond that will use unregistered buffers", text);
		bp_doctor_advise("raise it to %s or more: ulimit -l, LimitMEMLOCK= in a unit, or "
				 "/etc/security/limits.conf",
				 BP_TEXT_SIZE(ROOMY_MEMLOCK_BYTES));
	}
}

static void check_huge_pages(void)
{
	const uint64_t page_bytes = read_proc("/proc/meminfo", "Hugepagesize:") * BP_KIB;
	const uint64_t n_pages = read_proc("/proc/meminfo", "HugePages_Total:");
	const uint64_t n_free = read_proc("/proc/meminfo", "HugePages_Free:");
	const uint64_t n_surplus = read_proc("/proc/sys/vm/nr_overcommit_hugepages", "");

	if (page_bytes == 0) {
		bp_doctor_say(BP_VERDICT_NOTE, "huge pages",
			      "not supported; only --huge-pages needs them");
		bp_doctor_advise("boot a kernel with CONFIG_HUGETLBFS");
	} else if (n_free == 0 && n_surplus == 0) {
		bp_doctor_say(BP_VERDICT_NOTE, "huge pages",
			      "none free; only --huge-pages needs them");
		bp_doctor_advise("sysctl vm.nr_hugepages=%" PRIu64
				 " makes room for a pool of 1 GiB",
				 n_pages + (BP_GIB + page_bytes - 1) / page_bytes);
	} else {
		bp_doctor_say(BP_VERDICT_OK, "huge pages",
			      "%s free and up to %s on demand, in pages of %s",
			      BP_TEXT_SIZE(n_free * page_bytes),
			      BP_TEXT_SIZE(n_surplus * page_bytes), BP_TEXT_SIZE(page_bytes));
	}
}

int bp_cmd_doctor(int argc, char **argv)
{
	const struct bp_cli cli = bp_cli_parse(argc, argv, NULL);
	bp_cleanup(bp_cli_closep) bp_pool *pool = NULL;
	const bool reachable = bp_doctor_check_socket(cli.socket, &pool);
	const bool sound = !pool || bp_doctor_check_pool(pool);
	const bool sandboxed = pool && !bp_doctor_check_punching(pool);
	const bool recent = check_kernel(sandboxed);
	struct io_uring ring;
	const bool has_ring = check_io_uring(&ring);

	check_memlock(has_ring ? &ring : NULL);
	if (has_ring)
		io_uring_queue_exit(&ring);
	check_huge_pages();
	return reachable && sound && recent ? EXIT_SUCCESS : EXIT_FAILURE;
}
