client_sources += \
	client/io/ring/close.c \
	client/io/ring/control.c \
	client/io/ring/deadlines.c client/io/ring/deadlines.h \
	client/io/ring/descriptors.c client/io/ring/descriptors.h \
	client/io/ring/op.c client/io/ring/op.h \
	client/io/ring/ring-open.c \
	client/io/ring/order.c client/io/ring/order.h \
	client/io/ring/ring-queue.c \
	client/io/ring/ring-receive.c \
	client/io/ring/ring.c client/io/ring/ring.h \
	client/io/ring/transfer.c \
	client/io/ring/vector.c client/io/ring/vector.h \
	client/io/ring/zero-copy.c client/io/ring/zero-copy.h
