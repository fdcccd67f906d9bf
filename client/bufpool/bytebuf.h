#ifndef BUFPOOL_BYTEBUF_H
#define BUFPOOL_BYTEBUF_H

#include <bufpool/channel.h>

#endif
