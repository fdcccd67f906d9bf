client_sources += \
	client/connect/connect.c client/connect/connect.h \
	client/connect/fork.c client/connect/fork.h \
	client/connect/lease-keeper.c client/connect/lease-keeper.h
