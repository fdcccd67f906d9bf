# A test program links $(test_ldadd): the harness, and the library with its internals in reach.
test_cppflags = $(AM_CPPFLAGS) $(CMOCKA_CFLAGS)
test_ldadd = tests/libharness.la shm/libshm-audit.la shm/libshm-daemon.la client/libinternal.la \
	$(CMOCKA_LIBS)

TEST_EXTENSIONS = .sh
SH_LOG_COMPILER = bash
AM_TESTS_ENVIRONMENT = export BUFPOOL_BUILDDIR='$(abs_builddir)' BUFPOOL_SRCDIR='$(abs_srcdir)';

check_LTLIBRARIES += tests/libharness.la
tests_libharness_la_CPPFLAGS = $(test_cppflags) -DTEST_BUILDDIR='"$(abs_builddir)"'
tests_libharness_la_SOURCES = \
	tests/harness/assertions.c tests/harness/assertions.h \
	tests/harness/buffers.c tests/harness/buffers.h \
	tests/harness/cases.c \
	tests/harness/client.c \
	tests/harness/daemon.c \
	tests/harness/files.c tests/harness/files.h \
	tests/harness/fixture.c tests/harness/fixture.h \
	tests/harness/folder.c \
	tests/harness/harness.h \
	tests/harness/internal.h \
	tests/harness/launch.c tests/harness/launch.h \
	tests/harness/main.c \
	tests/harness/numbers.c tests/harness/numbers.h \
	tests/harness/parcels.c tests/harness/parcels.h \
	tests/harness/output.c \
	tests/harness/process.c \
	tests/harness/random.c \
	tests/harness/raw.c tests/harness/raw.h
$(tests_libharness_la_OBJECTS): $(proto_generated)

EXTRA_DIST += tests/data tests/harness/lib.sh

include tests/kill/local.mk
