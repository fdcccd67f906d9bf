subheader_HEADERS += client/include/bufpool/bytebuf.h client/include/bufpool/bytebuf-inline.h
client_sources += \
	client/bytebuf/allocator.c \
	client/bytebuf/bytes.c \
	client/bytebuf/capacity.c \
	client/bytebuf/capacity.h \
	client/bytebuf/exchange.c \
	client/bytebuf/index.c \
	client/bytebuf/memory.c \
	client/bytebuf/memory.h \
	client/bytebuf/view.c \
	util/sized.h

include man/api.mk
