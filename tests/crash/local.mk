# A second build of the library and the daemon, with kill points. Nothing of it is installed.
mortal_cppflags = $(test_cppflags) -DBP_KILL_POINTS
mortal_ldflags = -Wl,--wrap=bp_kill_point_pass

check_LTLIBRARIES += tests/crash/libmortal.la
tests_crash_libmortal_la_SOURCES = $(shm_sources) $(shm_daemon_sources) $(shm_audit_sources) \
	$(client_sources) shm/sync/killpoint.c
tests_crash_libmortal_la_CPPFLAGS = $(mortal_cppflags)

check_PROGRAMS += tests/crash/mortal-bufpoold
tests_crash_mortal_bufpoold_SOURCES = $(daemon_sources) tests/crash/coverage.c
tests_crash_mortal_bufpoold_CPPFLAGS = $(mortal_cppflags) $(SYSTEMD_CFLAGS)
tests_crash_mortal_bufpoold_LDFLAGS = $(mortal_ldflags)
tests_crash_mortal_bufpoold_LDADD = $(daemon_libs) tests/crash/libmortal.la

check_PROGRAMS += tests/crash/test-crash
tests_crash_test_crash_SOURCES = \
	tests/crash/worker.c tests/crash/worker.h \
	tests/crash/cases.h \
	tests/crash/coverage.c tests/crash/coverage.h \
	tests/crash/damage.c \
	tests/crash/random-calls.c \
	tests/crash/late.c \
	tests/crash/ledger.c tests/crash/ledger.h \
	tests/crash/main.c \
	tests/crash/passes.c tests/crash/passes.h \
	tests/crash/points.c \
	tests/crash/restart.c \
	tests/crash/fixture.c tests/crash/fixture.h \
	tests/crash/stalls.c \
	tests/crash/stored.c \
	tests/crash/storm.c \
	tests/crash/other-users.c \
	tests/crash/sweep.c \
	tests/crash/scenario-memory.c tests/crash/scenario-memory.h \
	tests/crash/scenario-caches.c \
	tests/crash/scenario.c tests/crash/scenario.h \
	tests/crash/checker.c tests/crash/checker.h
tests_crash_test_crash_CPPFLAGS = $(mortal_cppflags)
tests_crash_test_crash_LDFLAGS = $(mortal_ldflags)
tests_crash_test_crash_LDADD = tests/libharness.la tests/crash/libmortal.la proto/libproto.la \
	$(URING_LIBS) $(CMOCKA_LIBS)

$(tests_crash_libmortal_la_OBJECTS) $(tests_crash_mortal_bufpoold_OBJECTS): $(proto_generated)

TESTS += tests/crash/test-crash tests/crash/test-release.sh
EXTRA_DIST += tests/crash/format-1.tar.gz tests/crash/store-regions tests/crash/test-release.sh
EXTRA_DIST += tests/model
