# A second build of the library and the daemon, with kill points. Nothing of it is installed.
mortal_cppflags = $(test_cppflags) -DBP_KILL_POINTS
mortal_ldflags = -Wl,--wrap=bp_kill_point_pass
mortal_ldadd = tests/libkill.la tests/libharness.la tests/libmortal.la proto/libproto.la \
	$(URING_LIBS) $(CMOCKA_LIBS)

check_LTLIBRARIES += tests/libmortal.la
tests_libmortal_la_SOURCES = $(shm_sources) $(shm_daemon_sources) $(shm_audit_sources) \
	$(client_sources) shm/sync/killpoint.c
tests_libmortal_la_CPPFLAGS = $(mortal_cppflags)

check_PROGRAMS += tests/kill/mortal-bufpoold
tests_kill_mortal_bufpoold_SOURCES = $(daemon_sources) tests/kill/counting.c tests/kill/coverage.c
tests_kill_mortal_bufpoold_CPPFLAGS = $(mortal_cppflags) $(SYSTEMD_CFLAGS)
tests_kill_mortal_bufpoold_LDFLAGS = $(mortal_ldflags)
tests_kill_mortal_bufpoold_LDADD = $(daemon_libs) tests/libmortal.la

# The driver of kill points and of storms.
check_LTLIBRARIES += tests/libkill.la
tests_libkill_la_CPPFLAGS = $(mortal_cppflags)
tests_libkill_la_SOURCES = \
	tests/kill/counting.c \
	tests/kill/coverage.c tests/kill/coverage.h \
	tests/kill/fixture.c tests/kill/fixture.h \
	tests/kill/passes.c tests/kill/passes.h \
	tests/kill/scenes.c tests/kill/scenes.h \
	tests/kill/storm.c tests/kill/storm.h

$(tests_libmortal_la_OBJECTS) $(tests_libkill_la_OBJECTS): $(proto_generated)
$(tests_kill_mortal_bufpoold_OBJECTS): $(proto_generated)
