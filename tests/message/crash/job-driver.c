#include "tests/message/crash/job-driver.h"

#include <sys/mman.h>

#include "shm/message/timer.h"
#include "shm/share/parts.h"
#include "tests/kill/fixture.h"

#define VICTIMS_NAME "a victim's"
#define SURVIVORS_NAME "the survivor's"
#define REPLACED_NAME "owned at times"

/* What a named buffer holds. */
enum {
	NOT_OWNED = 2,
	OWNED = 4
};

struct job_journal *job_journal_new(void)
{
	return test_shared_new(sizeof(struct job_journal));
}

void job_journal_free(struct job_journal *journal)
{
	munmap(journal, sizeof(*journal));
}

struct job_driver job_driver_new(bp_pool *pool, struct job_journal *journal)
{
	return (struct job_driver){ .pool = pool,
				    .journal = journal,
				    .tasks = { .pool = pool, .journal = &journal->tasks },
				    .questions = { .pool = pool },
				    .feed = { .pool = pool, .journal = &journal->feed } };
}

static int put_name(bp_pool *pool, const char *name, unsigned flags)
{
	const bp_handle handle =
		make_msg(pool, flags & BP_NAME_OWNED ? OWNED : NOT_OWNED).buf.handle;
	const int r = bp_name_put(pool, name, handle, flags);

	if (r < 0)
		test_ok(bp_release(pool, handle));
	return r;
}

/* What the named buffer holds, or 0 if there is no such name. */
static uint64_t read_name(bp_pool *pool, const char *name)
{
	struct bp_msg msg = { 0 };
	const int r = bp_name_get(pool, name, &msg.buf);

	test_true(r == 0 || r == -ENOENT);
	return r == 0 ? finish(pool, NULL, &msg) : 0;
}

void job_driver_begin(struct job_driver *driver)
{
	tasks_open(&driver->tasks);
	questions_open(&driver->questions);
	feed_create(&driver->feed);
	test_ok(put_name(driver->pool, SURVIVORS_NAME, BP_NAME_OWNED));
	test_ok(put_name(driver->pool, REPLACED_NAME, 0));
}

void job_driver_own_name(const struct job_driver *driver)
{
	test_ok(put_name(driver->pool, VICTIMS_NAME, BP_NAME_OWNED));
	test_equal(put_name(driver->pool, SURVIVORS_NAME, BP_NAME_OWNED | BP_NAME_NO_REPLACE),
		   -EEXIST);
}

void job_driver_replace_name(const struct job_driver *driver, bool is_owned)
{
	test_ok(put_name(driver->pool, REPLACED_NAME, is_owned ? BP_NAME_OWNED : 0));
}

bool job_driver_has_replaced_name(const struct job_driver *driver)
{
	return read_name(driver->pool, REPLACED_NAME) != 0;
}

void job_driver_act_randomly(struct job_driver *driver, uint64_t random)
{
	const uint64_t rest = random >> 6;

	switch (random % 64) {
	case 0:
		job_driver_own_name(driver);
		break;
	case 1:
		job_driver_replace_name(driver, rest & 1);
		break;
	case 2 ... 15:
		questions_act_randomly(&driver->questions, rest);
		break;
	case 16 ... 31:
		feed_act_randomly(&driver->feed, rest);
		break;
	default:
		tasks_act_randomly(&driver->tasks, rest);
	}
}

static void conclude_names(bp_pool *pool)
{
	test_eventually(read_name(pool, VICTIMS_NAME) == 0);
	test_eventually(read_name(pool, REPLACED_NAME) != OWNED);
	test_equal(read_name(pool, SURVIVORS_NAME), OWNED);
	test_ok(bp_name_remove(pool, SURVIVORS_NAME));
	if (read_name(pool, REPLACED_NAME))
		test_ok(bp_name_remove(pool, REPLACED_NAME));
}

unsigned job_driver_count_timers(const struct job_driver *driver)
{
	const struct bp_region *region = &driver->pool->region;
	unsigned n = 0;

	for (enum bp_timer_kind kind = 0; kind < BP_TIMER_KINDS; kind++)
		for (uint32_t i = 0; i < bp_timers_end(region, kind); i++)
			n += bp_timer_at(region, kind, i)->state != 0;
	return n;
}

/* An entry with this flag cannot be used again. */
static unsigned count_overdue_endpoints(const struct bp_region *region)
{
	const struct bp_message_tables *tables = bp_message_tables(region);
	unsigned n = 0;

	for (uint32_t i = 0; i < bp_endpoints_end(tables); i++)
		n += tables->endpoints[i].has_overdue != 0;
	return n;
}

static unsigned count_parts(const struct bp_region *region)
{
	const struct bp_part_entry *entry;
	unsigned n = 0;

	for (uint32_t i = 0; (entry = bp_part_at(region, i)); i++)
		n += entry->carrier != 0;
	return n;
}

void job_driver_conclude(struct job_driver *driver)
{
	const struct bp_region *region = &driver->pool->region;

	fixture_await_clients(driver->pool, 1);
	test_ok(bp_pool_await_sweep(driver->pool));
	tasks_conclude(&driver->tasks);
	questions_conclude(&driver->questions);
	feed_conclude(&driver->feed);
	conclude_names(driver->pool);
	test_eventually(job_driver_count_timers(driver) == 0);
	test_eventually(count_overdue_endpoints(region) == 0);
	test_eventually(count_parts(region) == 0);
}
