/*
 * Compiles the inline accessors of <bufpool/bytebuf-inline.h> as exported symbols of the library,
 * for languages that cannot include a C header. C and C++ programs use their own static inline
 * copies, which do not clash with these.
 */
#pragma GCC diagnostic ignored "-Wmissing-prototypes" /* the header has only definitions */

#define BP_BYTEBUF_LINKAGE_ BP_EXPORT
#include <bufpool/bytebuf-inline.h>
