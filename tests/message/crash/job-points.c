/* Dying, and stopping, at every kill point that job-driver.h passes. */
#include <signal.h>
#include <stdio.h>

#include "tests/kill/scenes.h"
#include "tests/message/crash/job-driver.h"
#include "tests/message/crash/verifier.h"

struct trial {
	struct verifier verifier; /* for its audit, and its count of what is left */
	struct job_driver survivor;
	struct passes passes;
	void (*script)(struct job_driver *victim);
};

/*
 * On a busy machine, any job may miss its deadline. So a script repeats a step until it has had the
 * outcome that passes the step's points.
 */
static void take_task(struct tasks *tasks)
{
	while (!tasks_take(tasks))
		tasks_send(tasks);
}

static void delay_task(struct tasks *tasks)
{
	do
		take_task(tasks);
	while (!tasks_retry(tasks, BP_RETRY_UNTRIED, 1));
}

/* The last sends are refused, and take their parts back. */
static void play_tasks(struct job_driver *victim)
{
	struct tasks *tasks = &victim->tasks;

	for (unsigned i = 0; i < 2 * TASKS_CAPACITY; i++)
		tasks_send(tasks);
	for (unsigned i = 0; i < TASKS_CAPACITY / 2; i++) {
		take_task(tasks);
		tasks_acknowledge(tasks);
	}
	for (take_task(tasks); !tasks_extend(tasks, 2); take_task(tasks))
		tasks_acknowledge(tasks);
	tasks_retry(tasks, 0, 0);
	delay_task(tasks);
	tasks_take_batch(tasks);
	tasks_close(tasks);
}

static bool is_of_tasks(const char *point)
{
	return PASSES_AMONG(point, "timer.", "deadline.", "delay.", "parts.", "receive.taken",
			    "message.delivery_counted", "message.retaken", "message.returned");
}

/* Two jobs are taken away. It takes two more, which may be the same, and ends all four. */
static void play_lateness(struct job_driver *victim)
{
	struct tasks *tasks = &victim->tasks;

	for (unsigned i = 0; i < 4; i++)
		tasks_send(tasks);
	take_task(tasks);
	take_task(tasks);
	test_eventually(tasks_are_overdue(tasks));
	while (tasks_take(tasks))
		;
	while (tasks->n_jobs > 0)
		tasks_acknowledge(tasks);
}

static bool is_of_lateness(const char *point)
{
	return PASSES_AMONG(point, "deadline.ended_late", "deadline.stopping", "timer.wanted");
}

static void play_flood(struct job_driver *victim)
{
	tasks_flood(&victim->tasks);
	while (tasks_take(&victim->tasks))
		tasks_acknowledge(&victim->tasks);
}

static bool is_of_index(const char *point)
{
	return PASSES_AMONG(point, "returned_index.", "message.overflow_ending");
}

/* The survivor has asked questions already, and must get a reply to each. */
static void play_questions(struct job_driver *victim)
{
	struct questions *questions = &victim->questions;

	while (questions_serve(questions))
		;
	for (unsigned number = 0; number < 3; number++)
		questions_ask(questions, number + 2 * QUESTION_FATES);
	while (questions_serve(questions) || questions_collect(questions))
		;
}

static bool is_of_replies(const char *point)
{
	return PASSES_AMONG(point, "message.repl", "message.dead_letter_", "message.request_closed",
			    "message.returned");
}

/* One of the survivor's questions is a returned job by then, and the others are queued. */
static void play_purge(struct job_driver *victim)
{
	questions_hold(&victim->questions);
	questions_close(&victim->questions);
	questions_purge(&victim->questions);
}

static bool is_of_purging(const char *point)
{
	return PASSES_AMONG(point, "purge.", "receive.taken", "message.replied",
			    "parts.collecting");
}

static void play_feed(struct job_driver *victim)
{
	struct feed *feed = &victim->feed;

	for (unsigned i = 0; i < 6; i++)
		feed_publish(feed);
	for (unsigned i = 0; i < 2; i++) {
		feed_read(feed, 0);
		feed_read(feed, 0);
		feed_leave(feed, 0);
	}
	while (feed_read(feed, 1))
		;
	feed_subscribe_briefly(feed, false);
	feed_subscribe_briefly(feed, true);
	bp_close(victim->pool);
}

static bool is_of_feed(const char *point)
{
	return PASSES_AMONG(point, "durable.", "message.cursor_moved", "message.endpoint_taken",
			    "message.member_", "message.remov", "message.marked", "parts.dropped");
}

static void play_names(struct job_driver *victim)
{
	job_driver_own_name(victim);
	job_driver_replace_name(victim, true);
}

static bool is_of_names(const char *point)
{
	return PASSES_AMONG(point, "name.");
}

static const struct script {
	const char *subject;
	void (*play)(struct job_driver *victim);
	bool (*wants)(const char *point);
} scripts[] = {
	{ "tasks", play_tasks, is_of_tasks },
	{ "overdue tasks", play_lateness, is_of_lateness },
	{ "many returned tasks", play_flood, is_of_index },
	{ "replies", play_questions, is_of_replies },
	{ "a purge", play_purge, is_of_purging },
	{ "subscriptions", play_feed, is_of_feed },
	{ "names", play_names, is_of_names },
};

static void begin(struct trial *trial)
{
	job_driver_begin(&trial->survivor);
	for (unsigned fate = 0; fate < QUESTIONS_OPEN_MAX; fate++)
		test_true(questions_ask(&trial->survivor.questions, fate + QUESTION_FATES));
}

static void conclude(struct trial *trial)
{
	job_driver_conclude(&trial->survivor);
	verifier_conclude(&trial->verifier);
}

static struct job_driver new_driver(const struct trial *trial)
{
	return job_driver_new(fixture_connect(trial->verifier.fixture), trial->survivor.journal);
}

static int be_victim(void *argument)
{
	const struct trial *trial = argument;
	struct job_driver victim = new_driver(trial);

	scene_arm(&trial->passes);
	trial->script(&victim);
	return EXIT_SUCCESS;
}

static bool kill_client(void *context)
{
	struct trial *trial = context;

	begin(trial);

	const bool reached = scene_kill_client(&trial->passes, be_victim);

	/* An owner that was only prepared does not take the name's old buffer with it. */
	if (reached && PASSES_AMONG(trial->passes.point, "name.owner_prepared")) {
		fixture_await_clients(trial->survivor.pool, 1);
		test_ok(bp_pool_await_sweep(trial->survivor.pool));
		test_true(job_driver_has_replaced_name(&trial->survivor));
	}
	conclude(trial);
	return reached;
}

/* Every job that the stopped victim has in hand, or is taking, must come to the survivor. */
static void work_beside_victim(void *context)
{
	struct trial *trial = context;
	struct job_driver *survivor = &trial->survivor;

	tasks_finish_all(&survivor->tasks);
	questions_finish_all(&survivor->questions);
	test_true(feed_publish(&survivor->feed));

	/* The victim will go on among new messages, in buffers that its own have had. */
	for (unsigned i = 0; i < TASKS_CAPACITY / 2; i++)
		tasks_send(&survivor->tasks);
	tasks_take(&survivor->tasks);
}

static bool stop_client(void *context)
{
	struct trial *trial = context;

	begin(trial);

	const bool reached = scene_stop_client(&trial->passes, be_victim, work_beside_victim);
	conclude(trial);
	return reached;
}

static void play_scripts(struct trial *trial, passes_scene_fn *scene, const char *event)
{
	char who[80];

	for (const struct script *each = scripts; each < scripts + BP_ARRAY_SIZE(scripts); each++) {
		(void)snprintf(who, sizeof(who), "%s: a client %s", each->subject, event);
		trial->script = each->play;
		trial->passes.wants = each->wants;
		passes_play(&trial->passes, scene, who, 2);
	}
}

/* It dies with something of every kind for the next daemon to sweep. */
static int leave_a_mess(void *argument)
{
	const struct trial *trial = argument;
	struct job_driver victim = new_driver(trial);
	struct parcel parcel;

	for (unsigned i = 0; i < 4; i++)
		tasks_send(&victim.tasks);
	test_true(feed_publish(&victim.feed) && feed_read(&victim.feed, 0));
	job_driver_own_name(&victim);
	parcel_make(&parcel, victim.pool, 4);
	test_ok(kill(trial->verifier.fixture->daemon->pid, SIGKILL));
	tasks_take_batch(&victim.tasks);
	tasks_retry(&victim.tasks, 0, 1);
	bp_kill_point_arm("parts.shared", 0, SIGKILL);
	bp_endpoint_send(victim.tasks.sender, &parcel.msg, sizeof(parcel.msg), 0);
	return EXIT_FAILURE;
}

static bool has_no_delayed_task(bp_pool *pool)
{
	return describe(pool, TASKS).info.n_delayed == 0;
}

/* Has the daemon end a delay, take jobs away, fail a request, and drop what it has kept. */
static int keep_daemon_busy(void *argument)
{
	struct job_driver client = new_driver(argument);
	struct tasks *tasks = &client.tasks;

	test_eventually(bp_pool_await_sweep(client.pool) == 0);
	delay_task(tasks);
	test_eventually(has_no_delayed_task(client.pool));

	/* This question's second delivery is its last. */
	questions_hold(&client.questions);
	questions_close(&client.questions);
	questions_hold(&client.questions);
	take_task(tasks);
	take_task(tasks);
	test_eventually(tasks_are_overdue(tasks));

	/* The late worker is left with the only references, and its bytes must still be whole. */
	struct job_driver other = job_driver_new(client.pool, client.journal);
	tasks_open(&other.tasks);
	tasks_finish_all(&other.tasks);
	test_true(!tasks_acknowledge(tasks) && !tasks_acknowledge(tasks));
	tasks_close(&other.tasks);
	questions_close(&client.questions);
	test_eventually(job_driver_count_timers(&client) == 0);
	return EXIT_SUCCESS;
}

static bool kill_daemon(void *context)
{
	struct trial *trial = context;
	struct fixture *fixture = trial->verifier.fixture;

	begin(trial);
	test_true(fixture_reap(test_fork(leave_a_mess, trial)));
	test_true(fixture_reap(fixture->daemon->pid));

	const bool reached = scene_kill_daemon(&trial->passes, fixture, keep_daemon_busy);
	conclude(trial);
	return reached;
}

static bool is_of_daemon(const char *point)
{
	return passes_subject_of(point) == PASSES_JOBS ||
	       PASSES_AMONG(point, "message.returned", "message.replied", "name.committed");
}

/*
 * If the daemon has stopped, ends the jobs that it was dealing with, takes others in their place,
 * and continues it. Those may have the very same state words.
 */
static void overtake_stopped_daemon(struct trial *trial, bool *reached)
{
	const pid_t daemon = trial->verifier.fixture->daemon->pid;
	struct tasks *tasks = &trial->survivor.tasks;

	if (*reached || !fixture_has_stopped(daemon))
		return;
	while (tasks->n_jobs > 0 || tasks_take(tasks))
		tasks_acknowledge(tasks);
	take_task(tasks);
	take_task(tasks);
	test_ok(kill(daemon, SIGCONT));
	*reached = true;
}

/* Ends the jobs in hand once they are overdue; true when all of their timers are free. */
static bool is_settled(struct trial *trial, bool *reached)
{
	struct tasks *tasks = &trial->survivor.tasks;

	overtake_stopped_daemon(trial, reached);
	while (tasks_are_overdue(tasks) && tasks->n_jobs > 0)
		test_true(!tasks_acknowledge(tasks));
	return job_driver_count_timers(&trial->survivor) == 0;
}

static bool stop_daemon(void *context)
{
	struct trial *trial = context;
	struct fixture *fixture = trial->verifier.fixture;
	struct tasks *tasks = &trial->survivor.tasks;
	char setting[sizeof(trial->passes.setting) + 8];
	bool reached = false;

	begin(trial);
	for (unsigned i = 0; i < 4; i++)
		tasks_send(tasks);
	fixture_kill(fixture);
	tasks_take_batch(tasks);
	test_true(tasks_acknowledge(tasks) && tasks_retry(tasks, BP_RETRY_UNTRIED, 1));

	(void)snprintf(setting, sizeof(setting), "%s:%d", trial->passes.setting, SIGSTOP);
	fixture_launch(fixture, trial->passes.point ? setting : trial->passes.setting);
	test_eventually(is_settled(trial, &reached));

	/* The armed daemon must not stop later, when nobody would continue it. */
	fixture_kill(fixture);
	fixture_start(fixture);
	conclude(trial);
	return reached;
}

static bool is_of_timers(const char *point)
{
	return PASSES_AMONG(point, "expire.", "delay.", "timer.freeing", "message.returned");
}

static void start(struct trial *trial, struct fixture *fixture)
{
	*trial = (struct trial){ .passes = { .daemon = fixture->daemon, .context = trial } };
	verifier_start(&trial->verifier, fixture);
	trial->survivor = job_driver_new(trial->verifier.driver.pool, job_journal_new());
}

static void stop(struct trial *trial)
{
	job_journal_free(trial->survivor.journal);
	verifier_stop(&trial->verifier);
}

KILL_TEST(test_death_at_every_point_loses_no_job_or_part)
{
	struct trial trial;

	start(&trial, fixture);
	play_scripts(&trial, kill_client, "died");
	trial.passes.wants = is_of_daemon;
	passes_play(&trial.passes, kill_daemon, "the daemon died", 2);
	stop(&trial);
	passes_assert_reached(&trial.passes, PASSES_JOBS);
}

KILL_TEST(test_stop_at_every_point_gives_the_job_to_another)
{
	struct trial trial;

	start(&trial, fixture);
	play_scripts(&trial, stop_client, "stopped");
	trial.passes.wants = is_of_timers;
	passes_play(&trial.passes, stop_daemon, "the daemon stopped", 2);
	stop(&trial);
	test_true(passes_reached(&trial.passes, "deadline.taken"));
	test_true(passes_reached(&trial.passes, "expire.kept"));
}
