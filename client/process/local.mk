client_sources += \
	client/process/fork-lock.c client/process/fork-lock.h \
	client/process/ownedfd.h \
	client/process/thread.h
