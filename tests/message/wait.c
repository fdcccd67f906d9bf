/* Who is woken, whose turn it is, and what ends a wait. */
#include <signal.h>
#include <sys/resource.h>
#include <sys/wait.h>

#include "client/endpoint/endpoint.h"
#include "tests/message/support.h"

struct receivers {
	bp_pool *pool;
	bp_channel *channel;
	_Atomic unsigned n_messages;
	_Atomic long n_sleeps;
};

static int receive_until_removed(void *argument)
{
	struct receivers *all = argument;
	struct rusage before, after;
	struct bp_buf buf;

	test_ok(getrusage(RUSAGE_THREAD, &before));
	while (bp_recv(all->channel, &buf, -1) == 0) {
		test_ok(bp_release(all->pool, buf.handle));
		all->n_messages++;
	}
	test_ok(getrusage(RUSAGE_THREAD, &after));
	all->n_sleeps += after.ru_nvcsw - before.ru_nvcsw;
	return 0;
}

POOL_TEST(test_a_message_wakes_one_of_many_sleepers)
{
	enum {
		N_SLEEPERS = 64,
		N_MESSAGES = 200
	};
	struct receivers all = { .pool = f->pool, .channel = open_channel(f->pool, "c", 8) };
	const uint64_t start_ns = bp_now_ns();
	struct helper sleepers[N_SLEEPERS];

	for (unsigned i = 0; i < N_SLEEPERS; i++)
		helper_start(&sleepers[i], receive_until_removed, &all);
	for (unsigned i = 1; i <= N_MESSAGES; i++) {
		test_ok(send_number(f->pool, all.channel, i, 0));
		test_eventually(all.n_messages == i);
	}
	test_ok(bp_channel_remove(f->pool, "c"));
	for (unsigned i = 0; i < N_SLEEPERS; i++)
		test_ok(helper_join(&sleepers[i]));

	/* Each also sleeps a few times at its start, and once a second. */
	const long n_seconds = (long)((bp_now_ns() - start_ns) / BP_NS_PER_S);
	test_true(all.n_sleeps <= 2L * N_MESSAGES + N_SLEEPERS * (4 + n_seconds));
}

struct senders {
	bp_pool *pool;
	bp_channel *channel;
	_Atomic uint64_t n_started;
};

static int send_until_removed(void *argument)
{
	struct senders *all = argument;
	const uint64_t own = all->n_started++;

	while (send_number(all->pool, all->channel, own, -1) == 0)
		;
	return 0;
}

POOL_TEST(test_blocked_senders_all_get_their_turns)
{
	enum {
		N_SENDERS = 8,
		N_MESSAGES = 800
	};
	struct senders all = { f->pool, open_channel(f->pool, "c", 2), 0 };
	struct helper senders[N_SENDERS];
	unsigned last[N_SENDERS] = { 0 };

	for (unsigned i = 0; i < N_SENDERS; i++)
		helper_start(&senders[i], send_until_removed, &all);
	for (unsigned n = 1; n <= N_MESSAGES; n++) {
		last[recv_number(f->pool, all.channel, PATIENCE_MS)] = n;
		for (unsigned i = 0; i < N_SENDERS; i++)
			test_true(n - last[i] < N_MESSAGES / 2);
		bp_pause_ns(100000);
	}
	test_ok(bp_channel_remove(f->pool, "c"));
	for (unsigned i = 0; i < N_SENDERS; i++)
		test_ok(helper_join(&senders[i]));
}

static int send_large(void *argument)
{
	const struct fixture *f = argument;
	bp_pool *pool = test_connect(f->daemon);

	test_ok(put_sized(pool, OPEN(pool, "c", BP_SENDER), 16384, -1));
	return 0;
}

/* A large message waits behind four small ones, and gets the turn when one of those has gone. */
static pid_t give_the_turn_away(struct fixture *f, bp_endpoint *sender, bp_endpoint *receiver)
{
	const struct bp_channel_entry *entry = sender->member.destination.entry;

	for (unsigned i = 0; i < 4; i++)
		test_ok(put_sized(f->pool, sender, 4096, 0));

	const pid_t large = test_fork(send_large, f);
	for (unsigned n_tries = 0; !entry->turn.sender; n_tries++) {
		test_ok(bp_release(f->pool, take(receiver).buf.handle));
		test_pause(n_tries, "the turn is taken");
		test_ok(put_sized(f->pool, sender, 4096, 0));
	}
	return large;
}

static int send_small(void *sender)
{
	return put_sized(((bp_endpoint *)sender)->pool, sender, 4096, -1);
}

POOL_TEST(test_small_messages_do_not_starve_a_large_one)
{
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER, .max_bytes = 16384);
	bp_endpoint *receiver = OPEN(f->pool, "c", BP_RECEIVER);
	const pid_t large = give_the_turn_away(f, sender, receiver);
	struct helper small;

	helper_start(&small, send_small, sender);

	/* On a busy machine the holder may answer too late once, and the small one go first. */
	for (unsigned i = 0; i < 6; i++)
		test_ok(bp_release(f->pool, take(receiver).buf.handle));
	test_ok(helper_join(&small));
	test_join(large);
	test_equal(sender->member.destination.entry->turn.sender, 0);
}

POOL_TEST(test_a_stopped_or_dead_holder_loses_the_turn)
{
	bp_endpoint *sender = OPEN(f->pool, "c", BP_SENDER, .max_bytes = 16384);
	bp_endpoint *receiver = OPEN(f->pool, "c", BP_RECEIVER);

	for (unsigned round = 0; round < 2; round++) {
		const pid_t large = give_the_turn_away(f, sender, receiver);

		test_ok(kill(large, round ? SIGKILL : SIGSTOP));
		test_ok(bp_release(f->pool, take(receiver).buf.handle));
		test_ok(put_sized(f->pool, sender, 4096, -1));
		test_kill(large);
		while (depth_of(receiver) > 0)
			test_ok(bp_release(f->pool, take(receiver).buf.handle));
	}
}

static bp_pool *signalled_pool;

static void interrupt_pool(int number)
{
	(void)number;
	bp_interrupt(signalled_pool);
}

static int plain_receive(void *channel)
{
	return bp_recv(channel, &(struct bp_buf){ 0 }, -1);
}

static int wait_in_set(void *poll)
{
	return bp_poll_wait(poll, &(struct bp_poll_event){ 0 }, 1, &(size_t){ 0 }, -1);
}

static int allocate_all(void *pool)
{
	return bp_alloc_wait(pool, POOL_BYTES, &(struct bp_buf){ 0 }, -1);
}

POOL_TEST(test_an_interrupt_ends_every_kind_of_wait)
{
	bp_endpoint *full = OPEN(f->pool, "full", BP_SENDER, .capacity = 1);
	bp_endpoint *reader = OPEN(f->pool, "full", BP_RECEIVER);
	struct sigaction before;
	struct helper waiters[6];
	bp_poll *poll;

	test_ok(put(f->pool, full, 1, 0));
	test_ok(bp_poll_open(f->pool, &poll));
	helper_start(&waiters[0], plain_receive, open_channel(f->pool, "c", 1));
	helper_start(&waiters[1], await_message, OPEN(f->pool, "t", BP_SUBSCRIBER));
	helper_start(&waiters[2], await_message, OPEN(f->pool, "c", BP_CALLER));
	helper_start(&waiters[3], send_small, full);
	helper_start(&waiters[4], wait_in_set, poll);
	helper_start(&waiters[5], allocate_all, f->pool);

	signalled_pool = f->pool;
	test_ok(sigaction(SIGUSR1, &(struct sigaction){ .sa_handler = interrupt_pool }, &before));
	errno = ENOTTY;
	test_ok(raise(SIGUSR1));
	test_equal(errno, ENOTTY);
	test_ok(sigaction(SIGUSR1, &before, NULL));
	for (size_t i = 0; i < BP_ARRAY_SIZE(waiters); i++)
		test_equal(helper_join(&waiters[i]), -EINTR);

	/* It lasts, but only waiting is refused. */
	test_equal(get(f->pool, reader), 1);
	test_equal(recv_error(reader, -1), -EINTR);
	test_equal(recv_error(reader, 0), -EAGAIN);
	bp_resume(f->pool);
	test_equal(recv_error(reader, 1), -ETIMEDOUT);
}

static void ignore(int number)
{
	(void)number;
}

POOL_TEST(test_one_endpoint_can_be_interrupted_alone)
{
	bp_endpoint *closing = OPEN(f->pool, "c", BP_WORKER);
	struct helper waiters[3];
	struct sigaction before;

	helper_start(&waiters[0], await_message, closing);
	helper_start(&waiters[1], await_message,
		     OPEN(f->pool, "c", BP_WORKER, .flags = BP_OPEN_INTERRUPTIBLE));
	helper_start(&waiters[2], await_message, OPEN(f->pool, "c", BP_WORKER));

	test_ok(sigaction(SIGUSR1, &(struct sigaction){ .sa_handler = ignore }, &before));
	test_ok(pthread_kill(waiters[2].thread, SIGUSR1));
	test_eventually(waiters[1].done || (pthread_kill(waiters[1].thread, SIGUSR1), false));
	test_equal(helper_join(&waiters[1]), -EINTR);
	bp_endpoint_interrupt(closing);
	test_equal(helper_join(&waiters[0]), -EINTR);

	test_ok(put(f->pool, OPEN(f->pool, "c", BP_SENDER), 5, 0));
	test_equal(helper_join(&waiters[2]), 5);
	test_ok(sigaction(SIGUSR1, &before, NULL));
}

POOL_TEST(test_waiters_learn_that_the_pool_has_been_replaced)
{
	bp_pool *other = test_connect(f->daemon);
	bp_endpoint *watched = OPEN(other, "t", BP_SUBSCRIBER);
	bp_channel *plain = open_channel(f->pool, "c", 1);
	struct helper waiters[2];
	bp_poll *poll;

	test_ok(bp_poll_open(other, &poll));
	test_ok(bp_poll_set(poll, watched, BP_POLL_RECV, 0));
	helper_start(&waiters[0], await_message, OPEN(f->pool, "c", BP_WORKER));
	helper_start(&waiters[1], wait_in_set, poll);
	test_daemon_stop(f->daemon, SIGKILL);
	test_daemon_restart(f->daemon);
	test_equal(helper_join(&waiters[0]), -EREMCHG);
	test_ok(helper_join(&waiters[1]));
	test_equal(recv_error(watched, 0), -EREMCHG);
	bp_endpoint_close(watched);
	test_equal(bp_poll_wait(poll, &(struct bp_poll_event){ 0 }, 1, &(size_t){ 0 }, -1),
		   -EREMCHG);

	/* The calls of 0.1 go on among the old clients. */
	test_equal(bp_recv(plain, &(struct bp_buf){ 0 }, 1), -ETIMEDOUT);
	bp_close(other);
}

static void listen_to_all(bp_pool *pool)
{
	OPEN(pool, "t", BP_SUBSCRIBER, .overflow = BP_DROP_OLDEST);
	OPEN(pool, "c", BP_WORKER);
	OPEN(pool, "idle", BP_SENDER);
	open_channel(pool, "plain", 64);
}

/* The endpoint, once it has not looked for its daemon and its peers for long enough. */
static bp_endpoint *overdue(bp_endpoint *endpoint)
{
	endpoint->checked_ms = 0;
	endpoint->pool->served_ms = 0;
	return endpoint;
}

POOL_TEST(test_calls_that_never_wait_learn_that_they_are_left_alone)
{
	const pid_t peer = start_peer(f, listen_to_all);
	bp_endpoint *senders[] = { OPEN(f->pool, "t", BP_PUBLISHER), OPEN(f->pool, "c", BP_SENDER),
				   OPEN(f->pool, "plain", BP_SENDER) };
	bp_endpoint *unheard = OPEN(f->pool, "unheard", BP_PUBLISHER);
	bp_endpoint *poller = OPEN(f->pool, "idle", BP_RECEIVER);

	test_ok(put(f->pool, overdue(unheard), 1, 0));
	test_daemon_stop(f->daemon, SIGKILL);
	test_ok(put(f->pool, overdue(unheard), 1, 0));

	/* A daemon that does not answer holds up no send, and its late answer counts. */
	test_daemon_restart(f->daemon);
	test_ok(kill(f->daemon->pid, SIGSTOP));
	test_equal(waitpid(f->daemon->pid, NULL, WUNTRACED), f->daemon->pid);
	test_ok(put(f->pool, overdue(unheard), 1, 0));
	test_ok(kill(f->daemon->pid, SIGCONT));
	test_eventually(put(f->pool, unheard, 1, 0) == -EREMCHG);

	/* Old clients go on among themselves, even with a peer that is stopped. */
	test_ok(kill(peer, SIGSTOP));
	for (size_t i = 0; i < BP_ARRAY_SIZE(senders); i++)
		test_ok(put(f->pool, overdue(senders[i]), 1, 0));
	test_equal(recv_error(overdue(poller), 0), -EAGAIN);

	test_kill(peer);
	for (size_t i = 0; i < BP_ARRAY_SIZE(senders); i++)
		test_eventually(put(f->pool, overdue(senders[i]), 1, 0) == -EREMCHG);
	test_equal(recv_error(overdue(poller), 0), -EREMCHG);

	bp_endpoint *subscriber = OPEN(f->pool, "unheard", BP_SUBSCRIBER);
	test_ok(put(f->pool, unheard, 3, 0));
	test_equal(get(f->pool, subscriber), 3);
}

POOL_TEST(test_waiters_that_are_often_woken_learn_of_the_replacement_too)
{
	bp_pool *other = test_connect(f->daemon);
	bp_endpoint *watched = OPEN(other, "t", BP_SUBSCRIBER);
	bp_endpoint *changing = OPEN(other, "c", BP_WORKER);
	struct sigaction before;
	struct helper waiter;
	bp_poll *poll;

	test_ok(bp_poll_open(other, &poll));
	test_ok(bp_poll_set(poll, watched, BP_POLL_RECV, 0));
	test_ok(sigaction(SIGUSR1, &(struct sigaction){ .sa_handler = ignore }, &before));
	helper_start(&waiter, await_message, OPEN(f->pool, "c", BP_WORKER));
	test_daemon_stop(f->daemon, SIGKILL);
	test_daemon_restart(f->daemon);
	for (unsigned n_tries = 0; !waiter.done || recv_error(watched, 0) != -EREMCHG; n_tries++) {
		(void)pthread_kill(waiter.thread, SIGUSR1);
		test_ok(bp_poll_set(poll, changing, n_tries % 2 ? 0 : BP_POLL_RECV, 0));
		test_pause(n_tries, "both have learnt of it");
	}
	test_equal(helper_join(&waiter), -EREMCHG);
	test_ok(sigaction(SIGUSR1, &before, NULL));
	bp_close(other);
}
