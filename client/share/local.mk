client_sources += \
	client/share/account.h \
	client/share/handle.c client/share/handle.h \
	client/share/name.c
