/* <linux/magic.h> without the constants that came after Linux 5.14; see util/kernel.h. */
#pragma once

#include_next <linux/magic.h>

#undef FUSE_SUPER_MAGIC
