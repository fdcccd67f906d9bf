shm_sources += \
	shm/region/buffer.h \
	shm/region/classes.c shm/region/classes.h \
	shm/region/clients.c shm/region/clients.h \
	shm/region/doorbell.c shm/region/doorbell.h \
	shm/region/capabilities.h \
	shm/region/extension.c shm/region/extension.h \
	shm/region/layout.h \
	shm/region/lease.c shm/region/lease.h \
	shm/region/lock.c shm/region/lock.h \
	shm/region/mapping.c shm/region/mapping.h \
	shm/region/memory-table.c shm/region/memory-table.h \
	shm/region/region.c shm/region/region.h \
	shm/region/shape.c shm/region/shape.h \
	shm/region/waiter-table.h \
	shm/region/word.h
