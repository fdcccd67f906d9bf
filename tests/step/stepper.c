#include "tests/step/stepper.h"

#include <signal.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <ucontext.h>
#include <unistd.h>

#include "tests/harness/harness.h"

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */
extern uint8_t __executable_start[], etext[];
int __real_sigfillset(sigset_t *set);
int __wrap_sigfillset(sigset_t *set);

/* The library blocks all signals in its threads, and a trap that is blocked kills the process. */
int __wrap_sigfillset(sigset_t *set)
{
	return __real_sigfillset(set) < 0 ? -1 : sigdelset(set, SIGTRAP);
}
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */

void *stepper_address(uint32_t offset)
{
	return (void *)((uintptr_t)__executable_start + offset);
}

#if defined(__x86_64__)

#define TRAP_FLAG 0x100
#define BREAKPOINT 0xcc
#define SYSCALL_BYTES 2

/* A handler reads code and registers, which a sanitizer knows nothing about. */
#define HANDLER __attribute__((no_sanitize("address", "undefined")))

static struct stepper *shared;
static void (*stop_handler)(void);
static _Thread_local volatile bool armed;
static volatile uint8_t *breakpoint;
static uint8_t replaced;
static uint32_t n_visits_left;
static uintptr_t page_bytes;

/* libc blocks every signal while it starts a thread. This does so in its place, but for SIGTRAP. */
HANDLER static void emulate_blocking(ucontext_t *context)
{
	greg_t *registers = context->uc_mcontext.gregs;
	const uint8_t *next = (const uint8_t *)registers[REG_RIP];
	const uint64_t *set = (const uint64_t *)registers[REG_RSI];
	uint64_t *old = (uint64_t *)registers[REG_RDX], *mask = (uint64_t *)&context->uc_sigmask;

	if (registers[REG_RAX] != SYS_rt_sigprocmask || next[0] != 0x0f || next[1] != 0x05 ||
	    registers[REG_RDI] == SIG_UNBLOCK || !set)
		return;

	const uint64_t wanted = *set | (registers[REG_RDI] == SIG_BLOCK ? *mask : 0);
	if (old)
		*old = *mask;
	*mask = wanted & ~(UINT64_C(1) << (SIGTRAP - 1));
	registers[REG_RAX] = 0;
	registers[REG_RIP] += SYSCALL_BYTES;
}

HANDLER static void trace(ucontext_t *context)
{
	greg_t *registers = context->uc_mcontext.gregs;

	/* A new thread inherits the flag. */
	if (!armed || shared->n_traced == STEPPER_TRACE_MAX) {
		registers[REG_EFL] &= ~TRAP_FLAG;
		return;
	}
	emulate_blocking(context);

	const uintptr_t offset = (uintptr_t)registers[REG_RIP] - (uintptr_t)__executable_start;
	if (offset < (uintptr_t)etext - (uintptr_t)__executable_start)
		shared->trace[shared->n_traced++] = (uint32_t)offset;
}

HANDLER static void set_breakpoint(uint32_t offset, uint32_t visit)
{
	const uintptr_t address = (uintptr_t)stepper_address(offset);

	test_ok(mprotect((void *)(address - address % page_bytes), 1,
			 PROT_READ | PROT_WRITE | PROT_EXEC));
	n_visits_left = visit;
	breakpoint = (volatile uint8_t *)address;
	replaced = *breakpoint;
	*breakpoint = BREAKPOINT;
}

/* Before the chosen visit, it runs the real instruction for one step and sets the trap again. */
HANDLER static void count_visit(greg_t *registers)
{
	registers[REG_RIP]--;
	*breakpoint = replaced;
	if (!armed)
		return;
	if (--n_visits_left > 0) {
		registers[REG_EFL] |= TRAP_FLAG;
		return;
	}
	shared->n_stops++;
	stop_handler();
	if (shared->n_stops == 1 && shared->second_offset)
		set_breakpoint(shared->second_offset, 1);
}

HANDLER static void on_trap(int number, siginfo_t *info, void *argument)
{
	ucontext_t *context = argument;

	(void)number;
	if (!breakpoint) {
		trace(context);
	} else if (info->si_code == SI_KERNEL) {
		count_visit(context->uc_mcontext.gregs);
	} else {
		context->uc_mcontext.gregs[REG_EFL] &= ~TRAP_FLAG;
		*breakpoint = BREAKPOINT;
	}
}

bool stepper_supported(void)
{
	return true;
}

void stepper_arm(struct stepper *stepper, void (*at_stop)(void))
{
	const struct sigaction action = { .sa_sigaction = on_trap, .sa_flags = SA_SIGINFO };

	/* The daemon serves many trials, and may not have reached the last one's stop. */
	if (breakpoint)
		*breakpoint = replaced;
	breakpoint = NULL;
	page_bytes = (uintptr_t)sysconf(_SC_PAGESIZE);
	shared = stepper;
	stop_handler = at_stop;
	armed = true;
	test_ok(sigaction(SIGTRAP, &action, NULL));
	if (stepper->stop.visit == 0) {
		/* The 128 bytes below the stack pointer are the compiler's. */
		__asm__ volatile("sub $128, %%rsp; pushfq; orq %0, (%%rsp); popfq; add $128, %%rsp"
				 :
				 : "i"(TRAP_FLAG)
				 : "cc", "memory");
		return;
	}
	set_breakpoint(stepper->stop.offset, stepper->stop.visit);
}

/* The next trap takes the flag or the breakpoint away. */
void stepper_disarm(void)
{
	armed = false;
}

#else

bool stepper_supported(void)
{
	return false;
}

void stepper_arm(struct stepper *stepper, void (*at_stop)(void))
{
	(void)stepper;
	(void)at_stop;
}

void stepper_disarm(void)
{
}

#endif
