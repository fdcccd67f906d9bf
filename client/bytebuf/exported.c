/*
 * The checked accessors once more, as symbols of the library, for languages that cannot compile a C
 * header. C and C++ programs keep their static inline copies, whose names do not clash with these.
 */
#pragma GCC diagnostic ignored "-Wmissing-prototypes" /* the definitions are the header */

#define BP_BYTEBUF_LINKAGE_ BP_EXPORT
#include <bufpool/bytebuf-inline.h>
