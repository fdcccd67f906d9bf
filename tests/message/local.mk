check_PROGRAMS += tests/message/test-message
TESTS += tests/message/test-message
tests_message_test_message_CPPFLAGS = $(test_cppflags)
tests_message_test_message_LDADD = tests/api/libsupport.la $(test_ldadd)
tests_message_test_message_SOURCES = \
	tests/message/header.c \
	tests/message/job.c \
	tests/message/limit.c \
	tests/message/open.c \
	tests/message/poll.c \
	tests/message/request.c \
	tests/message/support.c tests/message/support.h \
	tests/message/test-message.c \
	tests/message/topic.c \
	tests/message/wait.c
