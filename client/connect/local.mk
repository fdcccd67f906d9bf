client_sources += \
	client/connect/connect.c client/connect/connect.h \
	client/connect/fork.c client/connect/fork.h \
	client/connect/lease-holder.c client/connect/lease-holder.h
