client_sources += \
	client/alloc/alloc-wait.c \
	client/alloc/alloc.c client/alloc/alloc.h \
	client/alloc/bins.c client/alloc/bins.h \
	client/alloc/cache.c client/alloc/cache.h \
	client/alloc/hit.h \
	client/alloc/precedence.c client/alloc/precedence.h \
	client/alloc/quota.c client/alloc/quota.h \
	client/alloc/refill.c client/alloc/refill.h \
	client/alloc/release.c client/alloc/release.h \
	client/alloc/search.c client/alloc/search.h \
	client/alloc/threads.c client/alloc/threads.h
