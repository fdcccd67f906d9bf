client_sources += \
	client/channel/channel.c client/channel/channel.h \
	client/channel/message.c \
	client/channel/poller.c client/channel/poller.h \
	client/channel/refusal.h \
	client/channel/wait.c client/channel/wait.h
subheader_HEADERS += client/include/bufpool/channel.h
