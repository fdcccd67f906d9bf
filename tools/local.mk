bin_PROGRAMS += tools/bufpool
tools_bufpool_SOURCES = \
	tools/cli.c tools/cli.h \
	tools/main.c
tools_bufpool_CPPFLAGS = $(AM_CPPFLAGS) $(JANSSON_CFLAGS) $(NCURSES_CFLAGS)
tools_bufpool_LDADD = config/libconfig.la util/libtext.la shm/libshm.la $(JANSSON_LIBS) $(NCURSES_LIBS)

# These add to tools_bufpool_SOURCES.
include tools/transfer.mk
include tools/bench.mk
