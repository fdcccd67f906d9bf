/*
 * The engine for hosts that forbid io_uring. Transfers are tried at once, and steps that wait
 * sleep in epoll. Nothing is in flight between calls, so the lease needs no care.
 *
 * An epoll set takes a descriptor once, and a socket can have a reader and a writer waiting, so
 * writers have a set of their own inside the main one. The main set also holds a timer, for the
 * steps that pause, and a doorbell that rings while results are left over.
 */
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/timerfd.h>

#include "client/io/attempt.h"

#define N_EVENTS 64

TAILQ_HEAD(step_list, bp_step);

struct syscall_engine {
	struct bp_engine engine; /* its `fd` is the main set */
	struct bp_provided *provided;
	int writers_fd;
	int timer_fd;
	int doorbell_fd;
	bool ringing;
	uint32_t n_asleep;
	uint64_t timer_ns; /* when all the paused steps wake */
	struct step_list queued;
	struct step_list paused;
	struct step_list finished;
};

static struct syscall_engine *self_of(struct bp_engine *engine)
{
	return BP_CONTAINER_OF(engine, struct syscall_engine, engine);
}

static void finish(struct syscall_engine *self, struct bp_step *step, int32_t value, uint32_t flags)
{
	step->result = (struct bp_step_result){ .step = step, .value = value, .flags = flags };
	TAILQ_INSERT_TAIL(&self->finished, step, link);
}

static int watch(int set_fd, int fd, uint32_t events, void *owner)
{
	struct epoll_event event = { .events = events, .data.ptr = owner };

	return epoll_ctl(set_fd, EPOLL_CTL_ADD, fd, &event) < 0 ? bp_errno() : 0;
}

static int set_of(const struct syscall_engine *self, const struct bp_step *step)
{
	return step->kind == BP_STEP_AWAIT_WRITABLE ? self->writers_fd : self->engine.fd;
}

static int pause_step(struct syscall_engine *self, struct bp_step *step)
{
	const struct itimerspec timer = { .it_value.tv_nsec = step->pause.tv_nsec };
	const uint64_t wake_ns = bp_now_ns() + (uint64_t)step->pause.tv_nsec;

	if (TAILQ_EMPTY(&self->paused) || wake_ns < self->timer_ns) {
		if (timerfd_settime(self->timer_fd, 0, &timer, NULL) < 0)
			return bp_errno();
		self->timer_ns = wake_ns;
	}
	TAILQ_INSERT_TAIL(&self->paused, step, link);
	return 0;
}

static void put_to_sleep(struct syscall_engine *self, struct bp_step *step)
{
	const uint32_t events = step->kind == BP_STEP_AWAIT_WRITABLE ? EPOLLOUT : EPOLLIN;
	const int r = step->kind == BP_STEP_PAUSE
			      ? pause_step(self, step)
			      : watch(set_of(self, step), step->fd, events, step);

	if (r < 0) {
		finish(self, step, r, 0);
		return;
	}
	step->asleep = true;
	self->n_asleep++;
}

static void wake(struct syscall_engine *self, struct bp_step *step, int32_t value)
{
	if (step->kind == BP_STEP_PAUSE)
		TAILQ_REMOVE(&self->paused, step, link);
	else
		epoll_ctl(set_of(self, step), EPOLL_CTL_DEL, step->fd, NULL);
	step->asleep = false;
	self->n_asleep--;
	finish(self, step, value, 0);
}

static void execute(struct syscall_engine *self, struct bp_step *step)
{
	uint32_t flags = 0;
	int32_t value = 0;

	switch (step->kind) {
	case BP_STEP_NOTHING:
		break;
	case BP_STEP_READ:
	case BP_STEP_WRITE:
	case BP_STEP_SEND:
	case BP_STEP_SEND_ZERO_COPY:
		value = bp_step_attempt(step);
		break;
	case BP_STEP_RECV:
	case BP_STEP_RECV_REPEAT:
		value = bp_provided_recv(self->provided, step->fd, &flags);
		break;
	case BP_STEP_AWAIT_READABLE:
	case BP_STEP_AWAIT_WRITABLE:
	case BP_STEP_PAUSE:
		put_to_sleep(self, step);
		return;
	}
	finish(self, step, value, flags);
}

static void execute_queued(struct syscall_engine *self)
{
	struct bp_step *step;

	while ((step = TAILQ_FIRST(&self->queued))) {
		TAILQ_REMOVE(&self->queued, step, link);
		execute(self, step);
	}
}

static void wake_writers(struct syscall_engine *self)
{
	struct epoll_event events[N_EVENTS];
	const int n = epoll_wait(self->writers_fd, events, N_EVENTS, 0);

	for (int i = 0; i < n; i++)
		wake(self, events[i].data.ptr, 0);
}

static void wake_paused(struct syscall_engine *self)
{
	uint64_t n_ticks;

	if (read(self->timer_fd, &n_ticks, sizeof(n_ticks)) < 0)
		return;
	while (!TAILQ_EMPTY(&self->paused))
		wake(self, TAILQ_FIRST(&self->paused), -ETIME);
}

static int wake_ready(struct syscall_engine *self, int timeout_ms)
{
	struct epoll_event events[N_EVENTS];
	const int n = epoll_wait(self->engine.fd, events, N_EVENTS, timeout_ms);

	if (n < 0)
		return errno == EINTR ? 0 : bp_errno();
	for (int i = 0; i < n; i++) {
		void *owner = events[i].data.ptr;

		if (owner == &self->writers_fd)
			wake_writers(self);
		else if (owner == &self->timer_fd)
			wake_paused(self);
		else if (owner != &self->doorbell_fd)
			wake(self, owner, 0);
	}
	return 0;
}

static void update_doorbell(struct syscall_engine *self)
{
	const bool wanted = !TAILQ_EMPTY(&self->finished);
	eventfd_t count;

	if (wanted == self->ringing)
		return;
	if (wanted)
		eventfd_write(self->doorbell_fd, 1);
	else
		eventfd_read(self->doorbell_fd, &count);
	self->ringing = wanted;
}

static void start(struct bp_engine *engine, struct bp_step *step)
{
	TAILQ_INSERT_TAIL(&self_of(engine)->queued, step, link);
}

static int run(struct bp_engine *engine, int64_t timeout_ns)
{
	BP_NO_CANCEL();
	struct syscall_engine *self = self_of(engine);
	const int64_t ns_per_ms = (int64_t)BP_NS_PER_MS;

	execute_queued(self);
	if (self->n_asleep == 0)
		return 0;
	if (!TAILQ_EMPTY(&self->finished))
		return wake_ready(self, 0);
	update_doorbell(self);
	if (timeout_ns == BP_ENGINE_FOR_EVER)
		return wake_ready(self, -1);
	return wake_ready(self, (int)((timeout_ns + ns_per_ms - 1) / ns_per_ms));
}

static bool next(struct bp_engine *engine, struct bp_step_result *result)
{
	struct syscall_engine *self = self_of(engine);
	struct bp_step *step = TAILQ_FIRST(&self->finished);

	if (!step)
		return false;
	TAILQ_REMOVE(&self->finished, step, link);
	*result = step->result;
	return true;
}

static void settle(struct bp_engine *engine)
{
	BP_NO_CANCEL();

	execute_queued(self_of(engine));
	update_doorbell(self_of(engine));
}

static int cancel(struct bp_engine *engine, struct bp_step *step)
{
	static const struct itimerspec never;
	struct syscall_engine *self = self_of(engine);

	if (!step->asleep)
		return 0;
	wake(self, step, -ECANCELED);
	if (step->kind == BP_STEP_PAUSE && TAILQ_EMPTY(&self->paused))
		timerfd_settime(self->timer_fd, 0, &never, NULL);
	return 0;
}

static void close_all(struct bp_engine *engine)
{
	struct syscall_engine *self = self_of(engine);

	/* A program that has closed one has closed them all, and may be using the numbers. */
	if (bp_owned_fd_get(&engine->owned) < 0)
		return;
	bp_owned_fd_close(&engine->owned);
	bp_closep(&self->writers_fd);
	bp_closep(&self->timer_fd);
	bp_closep(&self->doorbell_fd);
}

static void engine_free(struct bp_engine *engine)
{
	close_all(engine);
	free(self_of(engine));
}

static int adopt(struct syscall_engine *self, int *field, int fd)
{
	*field = bp_fd_above_stdio(fd);
	return *field < 0 ? bp_errno() : watch(self->engine.fd, *field, EPOLLIN, field);
}

int bp_engine_new_syscalls(struct bp_provided *provided, struct bp_engine **engine)
{
	struct syscall_engine *self = malloc(sizeof(*self));

	if (!self)
		return -ENOMEM;
	*self = (struct syscall_engine){
		.engine = { .start = start,
			    .run = run,
			    .next = next,
			    .settle = settle,
			    .cancel = cancel,
			    .forked = close_all,
			    .free = engine_free,
			    .fd = bp_fd_above_stdio(epoll_create1(EPOLL_CLOEXEC)),
			    .owned.fd = -1 },
		.provided = provided,
		.writers_fd = -1,
		.timer_fd = -1,
		.doorbell_fd = -1,
	};
	TAILQ_INIT(&self->queued);
	TAILQ_INIT(&self->paused);
	TAILQ_INIT(&self->finished);

	int r = self->engine.fd < 0 ? bp_errno()
				    : bp_owned_fd_set(&self->engine.owned, self->engine.fd, 0);

	if (r >= 0)
		r = adopt(self, &self->writers_fd, epoll_create1(EPOLL_CLOEXEC));
	if (r >= 0)
		r = adopt(self, &self->timer_fd,
			  timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC | TFD_NONBLOCK));
	if (r >= 0)
		r = adopt(self, &self->doorbell_fd, eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
	if (r < 0) {
		engine_free(&self->engine);
		return r;
	}
	*engine = &self->engine;
	return 0;
}
