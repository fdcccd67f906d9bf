check_PROGRAMS += tests/cache/test-cache
tests_cache_test_cache_CPPFLAGS = $(test_cppflags)
tests_cache_test_cache_LDADD = $(test_ldadd)
tests_cache_test_cache_SOURCES = \
	tests/cache/batches.c \
	tests/cache/counts.c \
	tests/cache/hazards.c \
	tests/cache/name-index.c \
	tests/cache/quota.c \
	tests/cache/settings.c
TESTS += tests/cache/test-cache
