/*
 * Stopping this process at a chosen instruction, on x86-64. Only the program's own code counts,
 * which includes the library but not libc.
 *
 * A first run single-steps the call, with the processor's trap flag, and lists the instructions.
 * Later runs put a breakpoint on one of them, so that a stop costs the same wherever it is.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define STEPPER_TRACE_MAX (1U << 20)

struct stepper_stop {
	uint32_t offset; /* of the instruction, in the program's file */
	uint32_t visit; /* 1 for the first time that it is about to run */
};

/* In memory that the parent shares. */
struct stepper {
	struct stepper_stop stop; /* visit 0 asks for a trace instead */
	uint32_t second_offset; /* if not 0, it stops again when it next comes here */
	uint32_t n_stops; /* that it has made */
	uint32_t n_traced;
	uint32_t trace[STEPPER_TRACE_MAX]; /* offsets, in the order run */
};

bool stepper_supported(void);

/* Of the instruction at an offset, in this process. */
void *stepper_address(uint32_t offset);

/* From here on the process traces itself, or calls `at_stop` from a signal handler at each stop. */
void stepper_arm(struct stepper *stepper, void (*at_stop)(void));
void stepper_disarm(void);
