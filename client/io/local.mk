client_sources += \
	client/io/attempt.c client/io/attempt.h \
	client/io/engine.h \
	client/io/inflight-list.c client/io/inflight-list.h \
	client/io/nonblock.c client/io/nonblock.h \
	client/io/probe.c client/io/probe.h \
	client/io/provided.c client/io/provided.h \
	client/io/registry.c \
	client/io/setup.c client/io/setup.h \
	client/io/step.h \
	client/io/syscalls.c \
	client/io/uring.c \
	client/io/windows.c client/io/windows.h
subheader_HEADERS += client/include/bufpool/io.h
dist_man_MANS += \
	man/bp_registry_open.3 \
	man/bp_ring_accept.3 \
	man/bp_ring_cancel.3 \
	man/bp_ring_fsync.3 \
	man/bp_ring_open.3 \
	man/bp_ring_poll.3 \
	man/bp_ring_read.3 \
	man/bp_ring_send.3 \
	man/bp_ring_wait.3
EXTRA_DIST += docs/io.md

include client/io/ring/local.mk
