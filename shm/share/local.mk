shm_sources += \
	shm/share/cells.c shm/share/cells.h \
	shm/share/channel-table.c shm/share/channel-table.h \
	shm/share/count.h \
	shm/share/inflight.c shm/share/inflight.h \
	shm/share/leak.c shm/share/leak.h \
	shm/share/name-index.c shm/share/name-index.h \
	shm/share/names.c shm/share/names.h \
	shm/share/obstacles.c shm/share/obstacles.h \
	shm/share/parts.c shm/share/parts.h \
	shm/share/queue.c shm/share/queue.h shm/share/queue-steps.h \
	shm/share/queue-batch.c shm/share/queue-batch.h \
	shm/share/ref.c shm/share/ref.h \
	shm/share/walk.c shm/share/walk.h
