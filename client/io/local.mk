client_sources += \
	client/io/attempt.c client/io/attempt.h \
	client/io/close.c \
	client/io/engine.h \
	client/io/provided.c client/io/provided.h \
	client/io/op.c \
	client/io/open.c \
	client/io/order.c client/io/order.h \
	client/io/registry.c \
	client/io/ring.c client/io/ring.h \
	client/io/setup.c client/io/setup.h \
	client/io/syscalls.c \
	client/io/uring.c \
	client/io/windows.c client/io/windows.h
subheader_HEADERS += client/include/bufpool/io.h
dist_man_MANS += man/bp_registry_open.3 man/bp_ring_open.3 man/bp_ring_read.3 man/bp_ring_wait.3
EXTRA_DIST += docs/io.md
