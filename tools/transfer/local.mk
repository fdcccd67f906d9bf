tools_bufpool_SOURCES += \
	tools/transfer/commands.c \
	tools/transfer/rights.c tools/transfer/rights.h \
	tools/transfer/transfer.c tools/transfer/transfer.h \
	tools/transfer/file.c tools/transfer/file.h
