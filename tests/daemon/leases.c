/* A client is dead when its lease has ended, and at no other time. */
#include <sys/resource.h>

#include "tests/daemon/support.h"

#define DAEMON_USER 61003

/* A client that stays, to look at the region and to ask for settling. */
struct observer {
	struct raw_client client;
	struct bp_region region;
};

static void observe(const struct test_daemon *daemon, struct observer *observer)
{
	test_ok(raw_attach(daemon, &observer->client));
	raw_map(&observer->client, &observer->region);
}

static void stop_observing(struct observer *observer)
{
	bp_region_unmap(&observer->region);
	raw_close(&observer->client);
}

static void assert_outlives_its_socket(const struct test_daemon *daemon)
{
	struct observer observer;
	struct raw_client client;

	observe(daemon, &observer);
	test_ok(raw_attach(daemon, &client));
	bp_closep(&client.fd);
	test_ok(raw_settle(observer.client.fd));
	test_true(raw_attached(&observer.region, client.token));

	/* No message tells the daemon of this. */
	raw_close(&client);
	test_eventually(!raw_attached(&observer.region, client.token));
	stop_observing(&observer);
}

DAEMON_TEST(test_closed_socket_is_only_a_hint)
{
	test_daemon_start(daemon, SMALL_POOL, NULL);
	assert_outlives_its_socket(daemon);
}

static void become_user_and_tell_all(const struct test_daemon *daemon)
{
	(void)daemon;
	setenv("BUFPOOL_LOG_LEVEL", "debug", 1);
	if (geteuid() == 0)
		test_become(DAEMON_USER, DAEMON_USER);
}

static int forbid_threads(void *daemon)
{
	become_user_and_tell_all(daemon);
	return prlimit(((struct test_daemon *)daemon)->pid, RLIMIT_NPROC, &(struct rlimit){ 0, 0 },
		       NULL);
}

DAEMON_TEST(test_lease_is_polled_for_want_of_a_thread)
{
	test_ok(chmod(daemon->dir, 0777));
	launch_serving(daemon, &(struct launch){ .prepare = become_user_and_tell_all });
	test_join(test_fork(forbid_threads, daemon));
	assert_outlives_its_socket(daemon);
	test_true(log_count(daemon, "for want of a thread") > 0);

	/* At an orderly exit LeakSanitizer would need a thread too. */
	test_daemon_stop(daemon, SIGKILL);
}

DAEMON_TEST(test_settle_sweeps_a_sender_without_a_lease)
{
	struct observer observer;
	struct raw_client client;

	test_daemon_start(daemon, SMALL_POOL, NULL);
	observe(daemon, &observer);
	test_ok(raw_attach(daemon, &client));
	test_ok(raw_settle(client.fd));
	test_true(raw_attached(&observer.region, client.token));

	bp_wire_fds_close(&client.lease);
	test_ok(raw_settle(client.fd));
	test_true(!raw_attached(&observer.region, client.token));
	raw_await_hangup(client.fd);
	stop_observing(&observer);
}

/* The stopped daemon finds the request ahead of the hang-up that makes room for it. */
DAEMON_TEST(test_room_of_the_dead_is_used_before_a_refusal)
{
	struct raw_client hog, asker;

	test_daemon_start(daemon, SMALL_POOL, "--decay", "1000s", NULL);
	test_ok(raw_attach(daemon, &asker));
	test_ok(raw_attach(daemon, &hog));
	test_ok(raw_huge(hog.fd, 8 * BP_MIB));
	test_equal(raw_grow(asker.fd), -ENOMEM);

	pause_daemon(daemon);
	raw_send_huge(asker.fd, 6 * BP_MIB);
	raw_close(&hog);
	test_ok(kill(daemon->pid, SIGCONT));
	test_ok(raw_await_reply(asker.fd));
	raw_close(&asker);
}

DAEMON_TEST(test_resume_takes_over_slot_and_lease)
{
	struct raw_client client, resumed;
	struct observer observer;

	test_daemon_start(daemon, SMALL_POOL, NULL);
	observe(daemon, &observer);
	test_ok(raw_attach(daemon, &client));
	test_ok(raw_resume(daemon, &client, &resumed));
	test_equal(resumed.token, client.token);
	raw_await_hangup(bp_steal_fd(&client.fd));

	raw_close(&client);
	test_ok(raw_settle(resumed.fd));
	test_true(raw_attached(&observer.region, client.token));
	raw_close(&resumed);
	test_ok(raw_settle(observer.client.fd));
	test_true(!raw_attached(&observer.region, client.token));
	stop_observing(&observer);
}

DAEMON_TEST(test_resume_needs_region_token_and_lease)
{
	struct raw_client client, forged, resumed;

	test_daemon_start(daemon, SMALL_POOL, NULL);
	test_ok(raw_attach(daemon, &client));

	const uint32_t tokens[] = { 0, client.token + BP_CLIENT_SLOTS, client.token + 1,
				    BP_CLIENT_SLOTS + BP_DAEMON_SLOT, UINT32_MAX };
	forged = client;
	for (size_t i = 0; i < BP_ARRAY_SIZE(tokens); i++) {
		forged.token = tokens[i];
		test_equal(raw_resume(daemon, &forged, &resumed), -EREMCHG);
	}
	forged = client;
	forged.identity.id[15] ^= 1;
	test_equal(raw_resume(daemon, &forged, &resumed), -EREMCHG);
	test_ok(raw_grow(client.fd));

	bp_wire_fds_close(&client.lease);
	test_equal(raw_resume(daemon, &client, &resumed), -EREMCHG);
	raw_close(&client);
}

static int die_with_a_buffer(void *daemon)
{
	struct bp_buf buf;

	test_ok(bp_alloc(test_connect(daemon), 64 * BP_KIB, &buf));
	return raise(SIGKILL);
}

DAEMON_TEST(test_log_names_the_dead_and_not_the_orderly)
{
	struct bp_buf buf;
	char line[96];

	test_daemon_start(daemon, SMALL_POOL, NULL);
	const unsigned n_lines = log_count(daemon, "\n");
	bp_pool *pool = test_connect(daemon);
	test_ok(bp_alloc(pool, 100, &buf));
	bp_close(pool);

	const pid_t pid = test_fork(die_with_a_buffer, daemon);
	test_wait(pid);
	(void)snprintf(line, sizeof(line), "pid %d, uid %u) ended without closing; reclaimed ", pid,
		       geteuid());
	test_eventually(log_count(daemon, line) == 1);
	test_equal(log_count(daemon, "\n"), n_lines + 1);
}
