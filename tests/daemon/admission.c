/* Who gets in, and how much they may take. */
#include <grp.h>

#include "tests/daemon/support.h"

#define USER 61001
#define OTHER_USER 61002
#define GROUP 62001
#define OTHER_GROUP 62002

struct visitor {
	const struct test_daemon *daemon;
	uid_t uid;
	gid_t gid;
	gid_t extra_gid; /* the last of many supplementary groups, or 0 */
};

static int visit(void *argument)
{
	const struct visitor *visitor = argument;
	gid_t groups[300];
	bp_pool *pool = NULL;
	struct bp_buf buf;

	for (size_t i = 0; i < BP_ARRAY_SIZE(groups); i++)
		groups[i] = visitor->extra_gid - (gid_t)i * 2;
	test_ok(setgroups(visitor->extra_gid ? BP_ARRAY_SIZE(groups) : 0, groups));
	test_ok(setgid(visitor->gid));
	test_ok(setuid(visitor->uid));

	const int r = bp_connect(visitor->daemon->socket, &pool);
	if (r == 0)
		test_ok(bp_alloc(pool, 100, &buf));
	bp_close(pool);
	return -r;
}

static int connect_as(const struct test_daemon *daemon, uid_t uid, gid_t gid, gid_t extra_gid)
{
	const int status =
		test_wait(test_fork(visit, &(struct visitor){ daemon, uid, gid, extra_gid }));

	test_true(WIFEXITED(status));
	return -WEXITSTATUS(status);
}

static mode_t mode_of(const char *path)
{
	struct stat status;

	test_ok(stat(path, &status));
	return status.st_mode & 07777;
}

DAEMON_TEST(test_socket_mode_ignores_the_umask)
{
	const mode_t old_mask = umask(0);

	test_daemon_start(daemon, SMALL_POOL, NULL);
	test_equal(mode_of(daemon->socket), 0600);
	test_daemon_stop(daemon, SIGTERM);

	umask(077);
	launch_serving(daemon, &(struct launch){ .options = { "--socket-mode", "0666", "--socket",
							      PATH_IN(daemon, "new/socket") } });
	umask(old_mask);
	test_equal(mode_of(PATH_IN(daemon, "new/socket")), 0666);
	test_equal(mode_of(PATH_IN(daemon, "new")), 0755);
}

DAEMON_TEST(test_socket_admits_its_user_and_group)
{
	need_root(daemon);
	test_daemon_start(daemon, SMALL_POOL, NULL);
	test_equal(connect_as(daemon, USER, GROUP, 0), -EACCES);
	test_daemon_stop(daemon, SIGTERM);

	test_daemon_start(daemon, SMALL_POOL, "--socket-group", "62001", NULL);
	test_equal(mode_of(daemon->socket), 0660);
	test_equal(connect_as(daemon, USER, GROUP, 0), 0);
	test_equal(connect_as(daemon, USER, OTHER_GROUP, 0), -EACCES);
}

static void become_user(const struct test_daemon *daemon)
{
	(void)daemon;
	test_become(USER, GROUP);
}

DAEMON_TEST(test_socket_group_of_others_is_refused)
{
	const struct launch how = { .options = { "--socket-group", "62002" },
				    .prepare = become_user };

	need_root(daemon);
	assert_refused(daemon, &how, 1, "to group 62002");
	test_equal(access(daemon->socket, F_OK), -1);
}

DAEMON_TEST(test_allow_lists_go_by_peer_credentials)
{
	need_root(daemon);
	test_daemon_start(daemon, SMALL_POOL, "--socket-mode", "0666", "--allow-user", "61001",
			  "--allow-group", "62001", NULL);
	test_equal(connect_as(daemon, USER, OTHER_GROUP, 0), 0);
	test_equal(connect_as(daemon, OTHER_USER, GROUP, 0), 0);
	test_equal(connect_as(daemon, OTHER_USER, OTHER_GROUP, GROUP), 0);
	test_equal(connect_as(daemon, OTHER_USER, OTHER_GROUP, OTHER_GROUP), -EACCES);
	test_equal(connect_as(daemon, OTHER_USER, OTHER_GROUP, 0), -EACCES);
	test_equal(connect_as(daemon, 0, 0, 0), -EACCES);
	test_equal(log_count(daemon, "uid 61002): not on the allow lists"), 2);
}

DAEMON_TEST(test_reload_changes_the_allow_list)
{
	const char *file = PATH_IN(daemon, "pool.conf");
	struct raw_client inside, other;

	write_file(file, "");
	test_daemon_start(daemon, SMALL_POOL, "--config", file, NULL);
	test_ok(raw_attach(daemon, &inside));

	write_file(file, "allow-user = 61001\n");
	reload(daemon, "reloaded the settings");
	test_equal(raw_attach(daemon, &other), -EACCES);
	test_equal(raw_resume(daemon, &inside, &other), -EACCES);
	test_ok(raw_grow(inside.fd));

	write_file(file, "\nallow-user = 61001\nquota = lots\n");
	reload(daemon, "not reloaded");
	test_equal(log_count(daemon, "pool.conf:3:"), 1);
	test_equal(raw_attach(daemon, &other), -EACCES);

	write_file(file, "max-clients = 1\n");
	reload(daemon, "reloaded the settings");
	test_equal(log_count(daemon, "the other changes are not in force"), 1);
	test_ok(raw_attach(daemon, &other));
	raw_close(&other);
	raw_close(&inside);
}

DAEMON_TEST(test_quota_binds_each_client_and_reloads)
{
	const char *file = PATH_IN(daemon, "pool.conf");
	struct raw_client raw;
	struct bp_buf buf;

	write_file(file, "quota = 1M\n");
	test_daemon_start(daemon, SMALL_POOL, "--config", file, NULL);
	bp_pool *first = test_connect(daemon), *second = test_connect(daemon);
	for (int i = 0; i < 4; i++)
		test_ok(bp_alloc(first, 256 * BP_KIB, &buf));
	test_equal(bp_alloc(first, 256 * BP_KIB, &buf), -EDQUOT);
	test_ok(bp_alloc(second, BP_MIB, &buf));

	test_ok(raw_attach(daemon, &raw));
	test_equal(raw_huge(raw.fd, BP_MIB + 1), -EDQUOT);
	raw_close(&raw);

	write_file(file, "quota = 2M\n");
	reload(daemon, "reloaded the settings");
	test_ok(bp_alloc(first, 256 * BP_KIB, &buf));
	bp_close(first);
	bp_close(second);
}

DAEMON_TEST(test_new_quota_binds_a_client_with_a_warm_cache)
{
	const char *file = PATH_IN(daemon, "pool.conf");
	struct bp_buf held, cached;

	write_file(file, "decay = 1h\n");
	test_daemon_start(daemon, SMALL_POOL, "--config", file, NULL);
	bp_pool *pool = test_connect(daemon);
	test_ok(bp_alloc(pool, 256 * BP_KIB, &held));
	test_ok(bp_alloc(pool, 64, &cached));
	test_ok(bp_release(pool, cached.handle));

	write_file(file, "decay = 1h\nquota = 256K\n");
	reload(daemon, "reloaded the settings");
	test_equal(bp_alloc(pool, 64, &cached), -EDQUOT);
	test_ok(bp_release(pool, held.handle));
	test_ok(bp_alloc(pool, 64, &cached));
	bp_close(pool);
}

DAEMON_TEST(test_other_versions_are_refused)
{
	test_daemon_start(daemon, SMALL_POOL, NULL);
	for (unsigned i = 0; i < 2; i++) {
		struct raw_client client = { .fd = raw_connect(daemon) };
		Bp__Wire__Attach attach = raw_greeting();

		attach.protocol += i;
		attach.format += 1 - i;
		test_equal(raw_greet(&client, &attach), -EPROTONOSUPPORT);
		raw_await_hangup(client.fd);
	}
}

DAEMON_TEST(test_client_limit_holds_to_the_last_slot)
{
	static struct raw_client clients[BP_CLIENTS_MAX];
	struct raw_client extra;
	bp_pool *pool = NULL;

	need_fds(2 * BP_CLIENTS_MAX + 64);
	test_daemon_start(daemon, SMALL_POOL, NULL);
	for (size_t i = 0; i < BP_CLIENTS_MAX; i++)
		test_ok(raw_attach(daemon, &clients[i]));
	test_equal(bp_connect(daemon->socket, &pool), -EUSERS);

	/* One that is inside may come back, and a slot is free as soon as its lease has ended. */
	test_ok(raw_resume(daemon, &clients[7], &extra));
	raw_close(&extra);
	raw_close(&clients[7]);
	test_ok(raw_attach(daemon, &extra));
	test_equal(bp_token_slot(extra.token), bp_token_slot(clients[7].token));
	test_true(extra.token != (clients[7].token));

	raw_close(&extra);
	for (size_t i = 0; i < BP_CLIENTS_MAX; i++)
		raw_close(&clients[i]);
	bp_close(test_connect(daemon));
}
