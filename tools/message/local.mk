tools_bufpool_SOURCES += \
	tools/message/consumer.c tools/message/consumer.h \
	tools/message/input.c tools/message/input.h \
	tools/message/port.c tools/message/port.h \
	tools/message/program.c tools/message/program.h \
	tools/message/recv.c \
	tools/message/send.c \
	tools/message/stop.c tools/message/stop.h \
	tools/message/work.c
