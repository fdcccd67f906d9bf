check_PROGRAMS += tests/process/test-process
tests_process_test_process_CPPFLAGS = $(test_cppflags)
tests_process_test_process_LDADD = $(test_ldadd)
tests_process_test_process_SOURCES = tests/process/test-process.c

check_PROGRAMS += tests/process/closes-descriptors
tests_process_closes_descriptors_LDADD = client/libinternal.la

process_scripts = tests/process/test-overlay.sh tests/process/test-plug-in.sh
TESTS += tests/process/test-process $(process_scripts)
EXTRA_DIST += $(process_scripts) tests/process/host.c tests/process/plug-in.c
