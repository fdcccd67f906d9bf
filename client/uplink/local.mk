client_sources += \
	client/uplink/request-gate.c client/uplink/request-gate.h \
	client/uplink/uplink.c client/uplink/uplink.h
