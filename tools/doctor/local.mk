tools_bufpool_SOURCES += \
	tools/doctor/doctor.c tools/doctor/doctor.h \
	tools/doctor/socket.c
