unit_tests = tests/unit/test-allocator tests/unit/test-classes tests/unit/test-connection \
	tests/unit/test-references
check_PROGRAMS += $(unit_tests)
TESTS += $(unit_tests)

tests_unit_test_allocator_SOURCES = tests/unit/test-allocator.c tests/unit/fixture.h
tests_unit_test_allocator_CPPFLAGS = $(test_cppflags)
tests_unit_test_allocator_LDADD = $(test_ldadd)

tests_unit_test_classes_SOURCES = tests/unit/test-classes.c
tests_unit_test_classes_CPPFLAGS = $(test_cppflags)
tests_unit_test_classes_LDADD = $(test_ldadd)

tests_unit_test_references_SOURCES = tests/unit/test-references.c tests/unit/fixture.h
tests_unit_test_references_CPPFLAGS = $(test_cppflags)
tests_unit_test_references_LDADD = $(test_ldadd)

tests_unit_test_connection_SOURCES = tests/unit/test-connection.c
tests_unit_test_connection_CPPFLAGS = $(test_cppflags)
tests_unit_test_connection_LDADD = $(test_ldadd)
