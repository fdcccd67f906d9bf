# A test program links $(test_ldadd): the harness, and the library with its internals in reach.
test_cppflags = $(AM_CPPFLAGS) $(CMOCKA_CFLAGS)
test_ldadd = tests/libharness.la client/libinternal.la $(CMOCKA_LIBS)

TEST_EXTENSIONS = .sh
SH_LOG_COMPILER = bash
AM_TESTS_ENVIRONMENT = export BUFPOOL_BUILDDIR='$(abs_builddir)' BUFPOOL_SRCDIR='$(abs_srcdir)';

EXTRA_DIST += tests/data
