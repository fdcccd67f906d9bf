# The crash tests build these again with kill points, and the stepping tests with a main() of theirs.
daemon_sources = daemon/main.c $(daemon_server_sources)
daemon_server_sources = \
	daemon/pool/client-table.c daemon/pool/client-table.h \
	daemon/pool/compat.c daemon/pool/compat.h \
	daemon/pool/departures.c daemon/pool/departures.h \
	daemon/pool/fdstore.c daemon/pool/fdstore.h \
	daemon/pool/idle-watch.c daemon/pool/idle-watch.h \
	daemon/pool/job-timers.c daemon/pool/job-timers.h \
	daemon/pool/lease-monitor.c daemon/pool/lease-monitor.h \
	daemon/pool/overcommit.c daemon/pool/overcommit.h \
	daemon/pool/peer.c daemon/pool/peer.h \
	daemon/pool/region-manager.c daemon/pool/region-manager.h \
	daemon/pool/sanity.c daemon/pool/sanity.h \
	daemon/pool/settings.c daemon/pool/settings.h \
	daemon/pool/storage.c daemon/pool/storage.h \
	daemon/runtime/host.c daemon/runtime/host.h \
	daemon/runtime/log.c daemon/runtime/log.h \
	daemon/runtime/loop.c daemon/runtime/loop.h \
	daemon/server.c daemon/server.h \
	daemon/socket/acceptor.c daemon/socket/acceptor.h \
	daemon/socket/listener.c daemon/socket/listener.h \
	daemon/socket/packets.c daemon/socket/packets.h \
	daemon/socket/session.c daemon/socket/session.h
daemon_libs = config/libconfig.la util/libtext.la proto/libproto.la $(SYSTEMD_LIBS)

bin_PROGRAMS += daemon/bufpoold
daemon_bufpoold_SOURCES = $(daemon_sources)
daemon_bufpoold_CPPFLAGS = $(AM_CPPFLAGS) $(SYSTEMD_CFLAGS)
daemon_bufpoold_LDADD = $(daemon_libs) shm/libshm-daemon.la shm/libshm.la

$(daemon_bufpoold_OBJECTS): $(proto_generated)
dist_man_MANS += man/bufpoold.8
