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
	tests/harness/client.c \
	tests/harness/daemon.c \
	tests/harness/folder.c \
	tests/harness/harness.h \
	tests/harness/internal.h \
	tests/harness/output.c \
	tests/harness/process.c \
	tests/harness/random.c

EXTRA_DIST += tests/data tests/harness/lib.sh

