shm_sources += \
	shm/manage/backing.c shm/manage/backing.h \
	shm/manage/commit.c \
	shm/manage/commit-huge.c \
	shm/manage/committer-internal.h \
	shm/manage/committer.h \
	shm/manage/decommit.c \
	shm/manage/extension-tables.c shm/manage/extension-tables.h \
	shm/manage/file-range.c shm/manage/file-range.h \
	shm/manage/keep.c \
	shm/manage/private.c shm/manage/private.h \
	shm/manage/punch.c \
	shm/manage/thp.c shm/manage/thp.h
shm_daemon_sources += \
	shm/manage/compat.c shm/manage/compat.h \
	shm/manage/decay.c shm/manage/decay.h \
	shm/manage/extend.c shm/manage/extend.h \
	shm/manage/fallback.c \
	shm/manage/recommit.c \
	shm/manage/room.c \
	shm/manage/stray.c shm/manage/stray.h \
	shm/manage/sweep.c shm/manage/sweep.h
