subheader_HEADERS += \
	client/include/bufpool/bytebuf.h \
	client/include/bufpool/bytebuf-composite.h \
	client/include/bufpool/bytebuf-content.h \
	client/include/bufpool/bytebuf-inline.h
client_sources += \
	client/bytebuf/allocator.c \
	client/bytebuf/allocator.h \
	client/bytebuf/bytes.c \
	client/bytebuf/capacity.c \
	client/bytebuf/capacity.h \
	client/bytebuf/charset.c \
	client/bytebuf/charset.h \
	client/bytebuf/composite.c \
	client/bytebuf/composite.h \
	client/bytebuf/composite-bytes.c \
	client/bytebuf/composite-search.c \
	client/bytebuf/exchange.c \
	client/bytebuf/exported.c \
	client/bytebuf/hash.h \
	client/bytebuf/index.c \
	client/bytebuf/memory.c \
	client/bytebuf/memory.h \
	client/bytebuf/search.c \
	client/bytebuf/view.c

dist_man_MANS += \
	man/bp_bytebuf_index_of.3 \
	man/bp_bytebuf_read_string.3 \
	man/bp_composite_new.3 \
	man/bp_composite_read_bytes.3
