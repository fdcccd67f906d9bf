shm_sources += \
	shm/message/age.c shm/message/age.h \
	shm/message/depth.c shm/message/depth.h \
	shm/message/destination.c shm/message/destination.h \
	shm/message/durable.c shm/message/durable.h \
	shm/message/envelope.c shm/message/envelope.h \
	shm/message/envelope-map.c shm/message/envelope-map.h \
	shm/message/job.c shm/message/job.h \
	shm/message/job-tables.h \
	shm/message/open.c shm/message/open.h \
	shm/message/post.c shm/message/post.h \
	shm/message/purge.c shm/message/purge.h \
	shm/message/reply.c shm/message/reply.h \
	shm/message/returned.c shm/message/returned.h \
	shm/message/returned-index.c shm/message/returned-index.h \
	shm/message/backlogs.c shm/message/backlogs.h \
	shm/message/subscriber.c shm/message/subscriber.h \
	shm/message/tables.h \
	shm/message/take.c shm/message/take.h \
	shm/message/timer.c shm/message/timer.h \
	shm/message/topic.c shm/message/topic.h \
	shm/message/wake.c shm/message/wake.h
shm_daemon_sources += \
	shm/message/adopt.c shm/message/adopt.h \
	shm/message/expire.c shm/message/expire.h \
	shm/message/recover.c shm/message/recover.h
