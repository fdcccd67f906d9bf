shm_sources += \
	shm/sync/atomic.h \
	shm/sync/barrier.c shm/sync/barrier.h \
	shm/sync/futex.h \
	shm/sync/killpoint.h \
	shm/sync/sleepers.h
EXTRA_DIST += shm/sync/killpoint.c
