# The crash tests build these again with kill points, against their own copy of shm/.
daemon_sources = \
	daemon/acceptor.c daemon/acceptor.h \
	daemon/compat.c daemon/compat.h \
	daemon/crowd.c daemon/crowd.h \
	daemon/host.c daemon/host.h \
	daemon/idle-watch.c daemon/idle-watch.h \
	daemon/region-manager.c daemon/region-manager.h \
	daemon/listener.c daemon/listener.h \
	daemon/log.c daemon/log.h \
	daemon/loop.c daemon/loop.h \
	daemon/main.c \
	daemon/fdstore.c daemon/fdstore.h \
	daemon/overcommit.c daemon/overcommit.h \
	daemon/packets.c daemon/packets.h \
	daemon/peer.c daemon/peer.h \
	daemon/client-table.c daemon/client-table.h \
	daemon/server.c daemon/server.h \
	daemon/session.c daemon/session.h \
	daemon/settings.c daemon/settings.h \
	daemon/storage.c daemon/storage.h \
	daemon/sanity.c daemon/sanity.h \
	daemon/lease-monitor.c daemon/lease-monitor.h
daemon_libs = config/libconfig.la util/libtext.la proto/libproto.la $(SYSTEMD_LIBS)

bin_PROGRAMS += daemon/bufpoold
daemon_bufpoold_SOURCES = $(daemon_sources)
daemon_bufpoold_CPPFLAGS = $(AM_CPPFLAGS) $(SYSTEMD_CFLAGS)
daemon_bufpoold_LDADD = $(daemon_libs) shm/libshm-daemon.la shm/libshm.la

$(daemon_bufpoold_OBJECTS): $(proto_generated)
dist_man_MANS += man/bufpoold.8
