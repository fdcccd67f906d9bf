tools_bufpool_SOURCES += \
	tools/transfer/commands.c \
	tools/transfer/rights.c tools/transfer/rights.h \
	tools/transfer/stream.c tools/transfer/stream.h \
	tools/transfer/transfer.c tools/transfer/transfer.h \
	tools/transfer/file.c tools/transfer/file.h
tools_bufpool_CPPFLAGS += $(ZLIB_CFLAGS)
tools_bufpool_LDADD += $(PROTOBUF_LIBS) $(ZLIB_LIBS)
