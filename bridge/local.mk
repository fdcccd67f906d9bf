# The bridge uses the library as any program does: through its public calls, as a shared library.
if BRIDGE
bin_PROGRAMS += bridge/bufpool-bridge
nodist_systemdsystemunit_DATA += systemd/bufpool-bridge@.service
dist_man_MANS += man/bufpool-bridge.8
endif
bridge_bufpool_bridge_SOURCES = \
	bridge/channel.h bridge/channel-recv.c bridge/channel-send.c \
	bridge/dead-letter.c bridge/dead-letter.h \
	bridge/demand.c bridge/demand.h \
	bridge/log.c bridge/log.h \
	bridge/main.c \
	bridge/names.c bridge/names.h \
	bridge/options.c bridge/options.h \
	bridge/pull.c bridge/pull.h \
	bridge/route.c bridge/route.h \
	bridge/server.c bridge/server.h \
	bridge/session.c bridge/session.h \
	bridge/topic.c bridge/topic.h \
	bridge/work-queue.c bridge/work-queue.h
bridge_bufpool_bridge_CPPFLAGS = $(AM_CPPFLAGS) $(NATS_CFLAGS)
bridge_bufpool_bridge_LDADD = util/libtext.la client/libbufpool-client.la $(NATS_LIBS)

EXTRA_DIST += systemd/bufpool-bridge@.service.in tests/bridge
