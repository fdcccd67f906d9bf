shm_sources += \
	shm/cache/counts.c shm/cache/counts.h \
	shm/cache/hazard.c shm/cache/hazard.h \
	shm/cache/settings.h \
	shm/cache/table.c shm/cache/table.h
