/* Proof that a piece of code calls neither malloc() nor the kernel. */
#pragma once

#include <stdint.h>

/* Grows with each allocation from the C library's heap, by whatever code in this process. */
uint64_t count_mallocs(void);

/* In a child: from here on, any system call but that of exit_quietly() kills it with SIGSYS. */
void forbid_system_calls(void);
void exit_quietly(int status);
