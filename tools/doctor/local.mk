tools_bufpool_SOURCES += \
	tools/doctor/doctor.c \
	tools/doctor/places.c tools/doctor/places.h \
	tools/doctor/pool.c tools/doctor/pool.h \
	tools/doctor/report.c tools/doctor/report.h \
	tools/doctor/socket.c tools/doctor/socket.h \
	tools/doctor/storage.c tools/doctor/storage.h
