# The crash tests build $(client_sources) again with -DBP_KILL_POINTS.
client_sources += \
	client/core/alloc.c client/core/arguments.h \
	client/core/cache.c client/core/cache.h \
	client/channel/channel.c client/channel/channel.h \
	client/core/handle.c client/core/hooks.h \
	client/core/uplink.c client/core/uplink.h \
	client/channel/message.c client/core/name.c client/core/ownedfd.h \
	client/core/pool.c client/core/pool.h \
	client/core/pools.c client/core/pools.h \
	client/core/release.c \
	client/core/refill.c client/core/refill.h \
	client/core/strerror.c \
	client/core/thread.h \
	client/core/tracker.c client/core/tracker.h \
	client/channel/poller.c client/channel/poller.h

include_HEADERS = client/include/bufpool.h
subheader_HEADERS += client/include/bufpool/channel.h client/include/bufpool/name.h client/include/bufpool/pool.h

# The whole library with its internals in reach, for the tools and the tests.
noinst_LTLIBRARIES += client/libinternal.la
client_libinternal_la_SOURCES = $(client_sources)
client_libinternal_la_LIBADD = shm/libshm.la proto/libproto.la $(URING_LIBS) $(PROTOBUF_LIBS)

# nodelete: the fork handlers and the threads' destructors cannot be taken back.
lib_LTLIBRARIES = client/libbufpool-client.la
client_libbufpool_client_la_SOURCES =
client_libbufpool_client_la_LIBADD = client/libinternal.la
client_libbufpool_client_la_LDFLAGS = -version-info 0:0:0 -Wl,-z,nodelete -Wl,-Bsymbolic-functions \
	-Wl,--version-script=$(srcdir)/client/libbufpool-client.map
EXTRA_client_libbufpool_client_la_DEPENDENCIES = client/libbufpool-client.map
EXTRA_DIST += client/libbufpool-client.map

pkgconfigdir = $(libdir)/pkgconfig
pkgconfig_DATA = client/bufpool-client.pc
