tools_bufpool_SOURCES += \
	tools/cp.c \
	tools/get.c \
	tools/progress.c tools/progress.h \
	tools/put.c \
	tools/transfer.c tools/transfer.h \
	tools/transfer-file.c tools/transfer-file.h
