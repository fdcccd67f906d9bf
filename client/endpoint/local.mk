client_sources += \
	client/endpoint/endpoint.c client/endpoint/endpoint.h \
	client/endpoint/list.c \
	client/endpoint/peek.c \
	client/endpoint/poll.c \
	client/endpoint/receive.c client/endpoint/receive.h \
	client/endpoint/request.c \
	client/endpoint/send.c client/endpoint/send.h \
	client/endpoint/stranded.c \
	client/endpoint/watcher.c client/endpoint/watcher.h
subheader_HEADERS += \
	client/include/bufpool/endpoint.h \
	client/include/bufpool/list.h \
	client/include/bufpool/poll.h
dist_man_MANS += \
	man/bp_channel_list.3 \
	man/bp_endpoint_open.3 \
	man/bp_endpoint_send.3 \
	man/bp_interrupt.3 \
	man/bp_job_ack.3 \
	man/bp_poll_open.3 \
	man/bp_request.3
