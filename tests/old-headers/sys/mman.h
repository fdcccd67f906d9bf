/* <sys/mman.h> without the constants that came after glibc 2.34; see util/kernel.h. */
#pragma once

#include_next <sys/mman.h>

#undef MADV_COLLAPSE
#undef MADV_DONTNEED_LOCKED
#undef MADV_POPULATE_READ
#undef MADV_POPULATE_WRITE
#undef MFD_NOEXEC_SEAL
