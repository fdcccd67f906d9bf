#ifndef BUFPOOL_IO_H
#define BUFPOOL_IO_H

#include <bufpool/channel.h>

#endif
