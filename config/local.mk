# Its users also link util/libtext.la, and shm/libshm.la or client/libinternal.la.
noinst_LTLIBRARIES += config/libconfig.la
config_libconfig_la_SOURCES = \
	config/args.c config/args.h \
	config/config.c config/config.h \
	config/draft.c config/draft.h \
	config/file.c config/file.h \
	config/lines.c config/lines.h \
	config/print.c \
	config/setting.c config/setting.h \
	config/trace.c config/trace.h \
	config/value.c config/value.h
config_libconfig_la_CPPFLAGS = $(AM_CPPFLAGS) $(INIH_CFLAGS)
config_libconfig_la_LIBADD = $(INIH_LIBS)
