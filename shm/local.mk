# The crash tests build these again with -DBP_KILL_POINTS, and add shm/killpoint.c.
shm_sources = \
	shm/arena.c \
	shm/arena.h \
	shm/atomic.h \
	shm/audit-arena.c \
	shm/audit-references.c \
	shm/audit.c \
	shm/audit.h \
	shm/auditor.h \
	shm/backing.c \
	shm/backing.h \
	shm/bell.h \
	shm/buddy.c \
	shm/buddy.h \
	shm/buffer.h \
	shm/cells.c \
	shm/cells.h \
	shm/chunklist.h \
	shm/chunks.c \
	shm/chunks.h \
	shm/classes.c \
	shm/classes.h \
	shm/clients.c \
	shm/clients.h \
	shm/directory.c \
	shm/directory.h \
	shm/fit.c \
	shm/fit.h \
	shm/futex.h \
	shm/gaps.c \
	shm/gaps.h \
	shm/killpoint.h \
	shm/layout.h \
	shm/leak.c \
	shm/leak.h \
	shm/lease.c \
	shm/lease.h \
	shm/lock.c \
	shm/lock.h \
	shm/locked.h \
	shm/names.c \
	shm/names.h \
	shm/pending.c \
	shm/pending.h \
	shm/places.c \
	shm/places.h \
	shm/private.c \
	shm/private.h \
	shm/queue.c \
	shm/queue.h \
	shm/reclaim.c \
	shm/reclaim.h \
	shm/ref.c \
	shm/ref.h \
	shm/region.c \
	shm/region.h \
	shm/repair.c \
	shm/repair.h \
	shm/runs.h \
	shm/shape.c \
	shm/shape.h \
	shm/sleepers.h \
	shm/subpages.c \
	shm/subpages.h \
	shm/supply.c \
	shm/supply.h \
	shm/sweep.c \
	shm/sweep.h \
	shm/upkeep.c \
	shm/upkeep.h \
	shm/walk.c \
	shm/walk.h \
	shm/word.h

noinst_LTLIBRARIES += shm/libshm.la
shm_libshm_la_SOURCES = $(shm_sources)
EXTRA_DIST += shm/killpoint.c
