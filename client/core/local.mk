client_sources += \
	client/core/alloc.c \
	client/core/alloc-wait.c \
	client/core/request-gate.c client/core/request-gate.h \
	client/core/arguments.h \
	client/core/bins.c client/core/bins.h \
	client/core/cache.c client/core/cache.h client/core/caching.h \
	client/core/counts.c \
	client/core/hit.h \
	client/core/quota.c client/core/quota.h \
	client/core/checker.c client/core/checker.h \
	client/core/checker-memory.c client/core/checker-memory.h \
	client/core/checker-threads.c client/core/checker-threads.h \
	client/core/emptiness.c client/core/emptiness.h \
	client/core/child.c client/core/child.h \
	client/core/fork-lock.c client/core/fork-lock.h \
	client/core/handle.c \
	client/core/hooks.h \
	client/core/interrupt.c client/core/interrupt.h \
	client/core/lease-holder.c client/core/lease-holder.h \
	client/core/name.c \
	client/core/ownedfd.h \
	client/core/pin.c client/core/pin.h \
	client/core/pool.c client/core/pool.h \
	client/core/pools.c client/core/pools.h \
	client/core/refill.c client/core/refill.h \
	client/core/release.c \
	client/core/span.c client/core/span.h \
	client/core/stall.c client/core/stall.h \
	client/core/strerror.c \
	client/core/thread.h \
	client/core/threads.c client/core/threads.h \
	client/core/tracker.c client/core/tracker.h \
	client/core/uplink.c client/core/uplink.h
include_HEADERS = client/include/bufpool.h
subheader_HEADERS += client/include/bufpool/name.h client/include/bufpool/pool.h
subheader_HEADERS += client/include/bufpool/cache.h
