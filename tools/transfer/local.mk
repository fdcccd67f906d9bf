tools_bufpool_SOURCES += \
	tools/transfer/cp.c \
	tools/transfer/get.c \
	tools/transfer/holes.c tools/transfer/holes.h \
	tools/transfer/put.c \
	tools/transfer/rights.c tools/transfer/rights.h \
	tools/transfer/transfer.c tools/transfer/transfer.h \
	tools/transfer/file.c tools/transfer/file.h
