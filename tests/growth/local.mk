check_PROGRAMS += tests/growth/test-growth
TESTS += tests/growth/test-growth
tests_growth_test_growth_CPPFLAGS = $(test_cppflags)
tests_growth_test_growth_LDADD = tests/api/libsupport.la $(test_ldadd)
tests_growth_test_growth_SOURCES = \
	tests/daemon/raw.c \
	tests/growth/crowds.c \
	tests/growth/groups.h \
	tests/growth/main.c \
	tests/growth/sweeps.c \
	tests/growth/waiting.c
