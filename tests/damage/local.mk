check_PROGRAMS += tests/damage/test-damage
TESTS += tests/damage/test-damage
tests_damage_test_damage_CPPFLAGS = $(test_cppflags)
tests_damage_test_damage_LDADD = $(test_ldadd)
tests_damage_test_damage_SOURCES = \
	tests/damage/findings.c \
	tests/damage/job-stock.c \
	tests/damage/job-stock.h \
	tests/damage/jobs.c \
	tests/damage/pages.c \
	tests/damage/stock.c \
	tests/damage/stock.h
