api_tests = tests/api/test-pool tests/api/test-bytebuf tests/api/test-threads
check_PROGRAMS += $(api_tests)
TESTS += $(api_tests) tests/api/test-manual.sh
EXTRA_DIST += tests/api/test-manual.sh

check_LTLIBRARIES += tests/api/libsupport.la
tests_api_libsupport_la_CPPFLAGS = $(test_cppflags)
tests_api_libsupport_la_SOURCES = \
	tests/api/contention.c \
	tests/api/contention.h \
	tests/api/costs.c \
	tests/api/costs.h \
	tests/api/crew.c \
	tests/api/crew.h \
	tests/api/kinds.c \
	tests/api/kinds.h \
	tests/api/traffic.c \
	tests/api/traffic.h

tests_api_test_pool_CPPFLAGS = $(test_cppflags)
tests_api_test_pool_LDADD = tests/api/libsupport.la $(test_ldadd)
tests_api_test_pool_SOURCES = \
	tests/api/buffer.c \
	tests/api/cancel.c \
	tests/api/channel.c \
	tests/api/child.c \
	tests/api/connection.c \
	tests/api/full-disk.c \
	tests/api/memory.c \
	tests/api/misuse.c \
	tests/api/name.c \
	tests/api/name-life.c \
	tests/api/process.c \
	tests/api/quota.c \
	tests/api/set-size.c \
	tests/api/waiting.c

tests_api_test_bytebuf_CPPFLAGS = $(test_cppflags)
tests_api_test_bytebuf_LDADD = tests/api/libsupport.la $(test_ldadd)
tests_api_test_bytebuf_SOURCES = \
	tests/api/accessor.c \
	tests/api/allocator.c \
	tests/api/model.c \
	tests/api/view.c

tests_api_test_threads_CPPFLAGS = $(test_cppflags)
tests_api_test_threads_LDADD = tests/api/libsupport.la $(test_ldadd)
tests_api_test_threads_SOURCES = \
	tests/api/thread-life.c \
	tests/api/thread-sharing.c
