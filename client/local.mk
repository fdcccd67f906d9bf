# The crash tests build $(client_sources) again with -DBP_KILL_POINTS.
client_sources =
subheaderdir = $(includedir)/bufpool
subheader_HEADERS =

include client/core/local.mk
include client/channel/local.mk
include client/io/local.mk
include client/bytebuf/local.mk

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
