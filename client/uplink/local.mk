client_sources += \
	client/uplink/request-lock.c client/uplink/request-lock.h \
	client/uplink/uplink.c client/uplink/uplink.h
