tools_bufpool_SOURCES += \
	tools/transfer/cp.c \
	tools/transfer/get.c \
	tools/transfer/put.c \
	tools/transfer/transfer.c tools/transfer/transfer.h \
	tools/transfer/file.c tools/transfer/file.h
