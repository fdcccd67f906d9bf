/*
 * message-victim SOCKET JOURNAL_FD SEED LIFE_NS: a victim for tests/message/crash/storm.c that is
 * built with the static library of an earlier release, and works until a timer kills it. It makes
 * the plain calls of 0.1 on the channels and names that the endpoints use. If its release has
 * endpoints, most victims run that release's own random workload on them instead.
 */
#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>

#include "tests/harness/harness.h"
#include "tests/message/crash/journal.h"
#ifdef BP_VERSION
#include "tests/message/crash/driver.h"
#endif

static struct journal *journal;
static bp_pool *pool;
static bp_channel *jobs;

/* With a range, the note that an earlier message has left beside the buffer is looked at. */
static int send_number(bp_channel *channel, uint64_t number, bool ranged)
{
	struct bp_buf buf;
	int r;

	/* Memory may need a daemon that is between a kill and its restart. */
	test_eventually(bp_alloc(pool, sizeof(number), &buf) == 0);
	memcpy(buf.data, &number, sizeof(number));
	r = ranged ? bp_send_range(channel, buf.handle, 0, sizeof(number), 0)
		   : bp_send(channel, buf.handle, 0);
	if (r < 0)
		test_ok(bp_release(pool, buf.handle));
	return r;
}

static void send_job(bool ranged)
{
	const uint32_t number = journal_next(journal, false);

	if (number)
		journal->entries[number].marks |=
			send_number(jobs, number, ranged) == 0 ? JOURNAL_JOB : JOURNAL_REFUSED;
}

static void receive_job(void)
{
	struct bp_buf buf;
	uint64_t number;

	journal->n_plain_receives++;
	if (bp_recv(jobs, &buf, 0) == 0) {
		test_equal(buf.size, sizeof(number));
		memcpy(&number, buf.data, sizeof(number));
		test_true(number < JOURNAL_MAX);
		test_equal(atomic_fetch_or(&journal->entries[number].marks, JOURNAL_DONE) &
				   (JOURNAL_DONE | JOURNAL_REFUSED),
			   0);
		test_ok(bp_release(pool, buf.handle));
	}
	journal->n_plain_receives--;
}

static void use_briefly(const char *name)
{
	bp_channel *channel;
	const int r = bp_channel_open(pool, name, 3, &channel);

	/* A release that has topics refuses the name of one. */
	if (r == -EPROTOTYPE && strcmp(name, BRIEF_TOPIC) == 0)
		return;
	test_ok(r);
	send_number(channel, 2, true);
	bp_channel_remove(pool, name);
	bp_channel_close(channel);
}

int main(int argc, char **argv)
{
	struct sigevent event = { .sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGKILL };
	timer_t timer;

	test_true(argc == 5);

	const struct itimerspec life = { .it_value.tv_nsec = strtol(argv[4], NULL, 10) };
	uint64_t random = strtoull(argv[3], NULL, 10);

	journal = mmap(NULL, sizeof(*journal), PROT_READ | PROT_WRITE, MAP_SHARED,
		       (int)strtol(argv[2], NULL, 10), 0);
	test_true(journal != MAP_FAILED);
	test_eventually(bp_connect(argv[1], &pool) == 0);
	test_ok(bp_channel_open(pool, JOBS, 1, &jobs));
	test_ok(timer_create(CLOCK_MONOTONIC, &event, &timer));
	test_ok(timer_settime(timer, 0, &life, NULL));
#ifdef BP_VERSION
	if (test_random(&random) % 4) {
		struct driver driver = { .pool = pool, .journal = journal, .random = random };

		for (;;)
			driver_act_randomly(&driver);
	}
#endif
	for (;;) {
		const uint64_t choice = test_random(&random);

		if (choice % 64 == 0)
			use_briefly(choice & 64 ? BRIEF_CHANNEL : BRIEF_TOPIC);
		else if (choice % 4)
			send_job(choice & 64);
		else
			receive_job();
	}
}
