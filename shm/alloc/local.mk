shm_sources += \
	shm/alloc/allocation.c shm/alloc/allocation.h \
	shm/alloc/arena.c shm/alloc/arena.h \
	shm/alloc/buddy.c shm/alloc/buddy.h \
	shm/alloc/chunklist.h \
	shm/alloc/chunks.c shm/alloc/chunks.h \
	shm/alloc/fit.c shm/alloc/fit.h \
	shm/alloc/free-batch.c shm/alloc/free-batch.h \
	shm/alloc/gather.c shm/alloc/gather.h \
	shm/alloc/holes.c shm/alloc/holes.h \
	shm/alloc/huge.c shm/alloc/huge.h \
	shm/alloc/locked.h \
	shm/alloc/pending.c shm/alloc/pending.h \
	shm/alloc/reclaim.c shm/alloc/reclaim.h \
	shm/alloc/repair.c shm/alloc/repair.h \
	shm/alloc/runs.h \
	shm/alloc/subpages.c shm/alloc/subpages.h \
	shm/alloc/waiters.c shm/alloc/waiters.h
