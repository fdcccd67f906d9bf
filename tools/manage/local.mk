tools_bufpool_SOURCES += \
	tools/manage/names.c \
	tools/manage/pool.c
