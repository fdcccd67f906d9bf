client_sources += \
	client/checker/checker-memory.c client/checker/checker-memory.h \
	client/checker/checker-threads.c client/checker/checker-threads.h \
	client/checker/checker.c client/checker/checker.h
