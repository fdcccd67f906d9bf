check_PROGRAMS += tests/bytebuf/test-content
TESTS += tests/bytebuf/test-content
tests_bytebuf_test_content_CPPFLAGS = $(test_cppflags) -DTEST_BUILDDIR='"$(abs_builddir)"'
tests_bytebuf_test_content_LDADD = tests/api/libsupport.la $(test_ldadd) -ldl
EXTRA_tests_bytebuf_test_content_DEPENDENCIES = client/libbufpool-client.la
tests_bytebuf_test_content_SOURCES = \
	tests/bytebuf/composite-model.c \
	tests/bytebuf/composite.c \
	tests/bytebuf/content-model.c \
	tests/bytebuf/life.c \
	tests/bytebuf/overlap.c \
	tests/bytebuf/plain.c \
	tests/bytebuf/plain.h \
	tests/bytebuf/values.c
