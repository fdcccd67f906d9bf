#include "tests/api/crew.h"

static void *run_member(void *argument)
{
	const struct member *self = argument;

	self->work(self);
	return NULL;
}

void crew_start(struct crew *crew, unsigned n, void (*work)(const struct member *self),
		const struct fixture *f, void *shared)
{
	test_true(n <= BP_ARRAY_SIZE(crew->members));
	crew->n = n;
	for (unsigned i = 0; i < n; i++) {
		struct member *member = &crew->members[i];

		*member = (struct member){ .f = f, .shared = shared, .index = i, .work = work };
		test_ok(pthread_create(&member->thread, NULL, run_member, member));
	}
}

void crew_join(struct crew *crew)
{
	for (unsigned i = 0; i < crew->n; i++)
		test_ok(pthread_join(crew->members[i].thread, NULL));
}

void crew_run(unsigned n, void (*work)(const struct member *self), const struct fixture *f,
	      void *shared)
{
	struct crew crew;

	crew_start(&crew, n, work, f, shared);
	crew_join(&crew);
}
