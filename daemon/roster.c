#include "daemon/roster.h"

#include <string.h>
#include <sys/socket.h>

#include "daemon/log.h"
#include "daemon/peer.h"
#include "daemon/watch.h"
#include "shm/region/lease.h"
#include "shm/sync/killpoint.h"

/* Half of the 100 ms in which a dead client's memory should be back. */
#define POLL_NS (50 * BP_NS_PER_MS)

static struct bp_seat *seat_of(struct bp_roster *roster, uint32_t token)
{
	return &roster->seats[bp_token_slot(token)];
}

static bool is_alive(struct bp_roster *roster, uint32_t token)
{
	return roster->keeper->region.is_alive(&roster->keeper->region, token);
}

static void seat_client(struct bp_roster *roster, const struct bp_client_info *client)
{
	*seat_of(roster, client->token) = (struct bp_seat){ .client = *client, .socket_fd = -1 };
	roster->n_clients++;
}

/* With no events asked for, epoll reports only a hang-up. */
static int link_socket(struct bp_roster *roster, struct bp_seat *seat, int socket_fd)
{
	struct epoll_event event = { .data.ptr = seat };

	if (epoll_ctl(roster->hangups_fd, EPOLL_CTL_ADD, socket_fd, &event) < 0)
		return bp_errno();
	seat->socket_fd = socket_fd;
	return 0;
}

static void unlink_socket(struct bp_roster *roster, struct bp_seat *seat)
{
	epoll_ctl(roster->hangups_fd, EPOLL_CTL_DEL, seat->socket_fd, NULL);
	seat->socket_fd = -1;
}

/* Notes an absent client as ended, or makes sure that we will hear when it has. */
static void examine(struct bp_roster *roster, struct bp_seat *seat)
{
	const uint32_t token = seat->client.token;

	if (!token || seat->socket_fd >= 0)
		return;
	if (!is_alive(roster, token)) {
		bp_slots_add(&roster->ended, bp_token_slot(token));
		return;
	}
	if (seat->watched)
		return;

	const int r = bp_watch_start(token);
	seat->watched = r == 0;
	if (r < 0) {
		bp_log_limited(LOG_DEBUG, "polling the lease of %s, for want of a thread: %s",
			       BP_PEER_NAME(&seat->client), strerror(-r));
		bp_timer_ensure(roster->timer, POLL_NS);
	}
}

static void examine_hangups(struct bp_roster *roster)
{
	struct epoll_event events[64];
	int n;

	do {
		n = epoll_wait(roster->hangups_fd, events, BP_ARRAY_SIZE(events), 0);
		for (int i = 0; i < n; i++) {
			unlink_socket(roster, events[i].data.ptr);
			examine(roster, events[i].data.ptr);
		}
	} while (n == BP_ARRAY_SIZE(events));
}

static void examine_reports(struct bp_roster *roster)
{
	for (unsigned i = 0; i < BP_HOLDERS; i++) {
		const uint32_t token = bp_watch_next();
		struct bp_seat *seat = seat_of(roster, token);

		if (!token)
			return;
		if (seat->client.token != token)
			continue;
		seat->watched = false;
		examine(roster, seat);
	}
}

static void free_seat(struct bp_roster *roster, struct bp_seat *seat, uint64_t freed_bytes,
		      unsigned n_swept)
{
	const char *name = BP_PEER_NAME(&seat->client);

	if (seat->parting || freed_bytes == 0)
		bp_log(LOG_DEBUG, "%s has left", name);
	else if (n_swept == 1)
		bp_log_limited(LOG_INFO, "%s ended without closing; reclaimed %s", name,
			       BP_TEXT_SIZE(freed_bytes));
	else
		bp_log_limited(LOG_INFO, "%s ended without closing; reclaimed %s from %u clients",
			       name, BP_TEXT_SIZE(freed_bytes), n_swept);
	seat->client.token = 0;
	roster->n_clients--;
}

static void compare_with_region(struct bp_roster *roster, uint32_t token)
{
	struct bp_region *region = &roster->keeper->region;
	struct bp_client_info shown;

	if (!bp_client_read(region, bp_token_slot(token), &shown) || shown.token != token)
		bp_region_damage(region, "a client's entry was overwritten");
}

/* One sweep serves all that are known to have ended by now. */
static bool sweep_ended(struct bp_roster *roster)
{
	uint16_t slots[BP_HOLDERS];
	unsigned n = 0;

	examine_hangups(roster);
	examine_reports(roster);
	for (uint16_t slot = BP_FIRST_CLIENT_SLOT; slot < BP_HOLDERS; slot++) {
		if (bp_slots_have(&roster->ended, slot)) {
			compare_with_region(roster, roster->seats[slot].client.token);
			slots[n++] = slot;
		}
	}
	if (n == 0 && !bp_slots_have(&roster->ended, BP_DAEMON_SLOT))
		return false;

	bp_keeper_survey(roster->keeper);
	const uint64_t freed_bytes = bp_sweep(&roster->keeper->region, &roster->ended);
	roster->ended = (struct bp_slots){ 0 };
	for (unsigned i = 0; i < n; i++)
		free_seat(roster, &roster->seats[slots[i]], freed_bytes, n);
	bp_supply_collect(&roster->keeper->supply);
	bp_keeper_stir(roster->keeper);
	return true;
}

/* A lease's thread may not have run yet, so this asks the kernel about each absent client. */
bool bp_roster_settle(struct bp_roster *roster)
{
	for (unsigned slot = BP_FIRST_CLIENT_SLOT; slot < BP_HOLDERS; slot++)
		examine(roster, &roster->seats[slot]);
	return sweep_ended(roster);
}

void bp_roster_settle_for(struct bp_roster *roster, uint32_t token)
{
	struct bp_seat *seat = seat_of(roster, token);

	if (is_alive(roster, token)) {
		bp_roster_settle(roster);
		return;
	}
	/* One that is leaving waits only for its own sweep, however many others are absent. */
	seat->parting = true;
	bp_roster_unlink(roster, token, seat->socket_fd);
}

bool bp_roster_linked(const struct bp_roster *roster, uint32_t token, int socket_fd)
{
	const struct bp_seat *seat = &roster->seats[bp_token_slot(token)];

	return token && seat->client.token == token && seat->socket_fd == socket_fd;
}

void bp_roster_unlink(struct bp_roster *roster, uint32_t token, int socket_fd)
{
	if (!bp_roster_linked(roster, token, socket_fd))
		return;
	unlink_socket(roster, seat_of(roster, token));
	examine(roster, seat_of(roster, token));
	sweep_ended(roster);
}

int bp_roster_enter(struct bp_roster *roster, struct bp_client_info *client, int socket_fd)
{
	struct bp_region *region = &roster->keeper->region;
	unsigned slot = BP_FIRST_CLIENT_SLOT;

	if (roster->n_clients >= roster->max_clients)
		bp_roster_settle(roster);
	if (roster->n_clients >= roster->max_clients)
		return -EUSERS;

	/* The lowest, because clients scan the slots that have ever been used. */
	static_assert(BP_FIRST_CLIENT_SLOT + BP_CLIENTS_MAX <= BP_HOLDERS, "a slot is free");
	while (roster->seats[slot].client.token)
		slot++;

	const uint32_t token = bp_client_next_token(region, slot);
	bp_cleanup(bp_closep) int lease_fd = bp_lease_open(roster->keeper->storage->fd, token);
	if (lease_fd < 0)
		return lease_fd;
	BP_KILL_POINT("attach.leased");

	const int r = link_socket(roster, &roster->seats[slot], socket_fd);
	if (r < 0)
		return r;
	client->token = token;
	client->attached_s = (uint64_t)time(NULL);
	seat_client(roster, client);
	roster->seats[slot].socket_fd = socket_fd;
	bp_client_enter(region, client);
	return bp_steal_fd(&lease_fd);
}

int bp_roster_resume(struct bp_roster *roster, uint32_t token, int socket_fd)
{
	struct bp_seat *seat = seat_of(roster, token);

	if (!token || seat->client.token != token || !is_alive(roster, token))
		return -EREMCHG;

	bp_cleanup(bp_closep) int lease_fd = bp_lease_open(roster->keeper->storage->fd, token);
	if (lease_fd < 0)
		return lease_fd == -EBUSY ? -EREMCHG : lease_fd;
	BP_KILL_POINT("resume.leased");

	const int old_fd = seat->socket_fd;
	const int r = link_socket(roster, seat, socket_fd);
	if (r < 0)
		return r;
	if (old_fd >= 0) {
		epoll_ctl(roster->hangups_fd, EPOLL_CTL_DEL, old_fd, NULL);
		shutdown(old_fd, SHUT_RDWR);
	}
	return bp_steal_fd(&lease_fd);
}

static int on_report(sd_event_source *source, int fd, uint32_t events, void *context)
{
	(void)source;
	(void)fd;
	(void)events;
	sweep_ended(context);
	return 0;
}

static int on_timer(sd_event_source *timer, uint64_t now_us, void *context)
{
	(void)timer;
	(void)now_us;
	bp_roster_settle(context);
	return 0;
}

/* The kernel's word counts: an overwritten table must not get a living client swept. */
static void seat_survivor(void *context, uint32_t token)
{
	struct bp_roster *roster = context;
	struct bp_region *region = &roster->keeper->region;
	struct bp_client_info client;

	if (bp_token_slot(token) < BP_FIRST_CLIENT_SLOT || seat_of(roster, token)->client.token)
		return;
	if (!bp_client_read(region, bp_token_slot(token), &client) || client.token != token) {
		bp_region_damage(region, "the entry of a living client was overwritten");
		client = (struct bp_client_info){ .token = token, .uid = -1U, .gid = -1U };
		bp_client_enter(region, &client);
	}
	seat_client(roster, &client);
}

static void sweep_predecessors(struct bp_roster *roster)
{
	const struct bp_region *region = &roster->keeper->region;
	struct bp_client_info client;

	for (unsigned slot = BP_FIRST_CLIENT_SLOT; slot < BP_HOLDERS; slot++) {
		if (roster->seats[slot].client.token || !bp_client_read(region, slot, &client))
			continue;
		if (bp_token_slot(client.token) != slot)
			client.token = slot;
		seat_client(roster, &client);
		bp_slots_add(&roster->ended, slot);
	}
	bp_slots_add(&roster->ended, BP_DAEMON_SLOT);
	bp_roster_settle(roster);
}

static int start_watching(struct bp_roster *roster, sd_event *event)
{
	roster->hangups_fd = epoll_create1(EPOLL_CLOEXEC);
	if (roster->hangups_fd < 0)
		return bp_errno();

	const int reports_fd = bp_watch_init(roster->keeper->storage->fd);
	if (reports_fd < 0)
		return reports_fd;

	const int r = sd_event_add_io(event, NULL, reports_fd, EPOLLIN, on_report, roster);
	return r < 0 ? r : bp_timer_new(event, &roster->timer, on_timer, roster);
}

int bp_roster_open(struct bp_roster *roster, sd_event *event, struct bp_keeper *keeper,
		   unsigned max_clients)
{
	memset(roster, 0, sizeof(*roster));
	roster->keeper = keeper;
	roster->max_clients = max_clients;

	int r = start_watching(roster, event);
	if (r >= 0)
		r = bp_watch_census(seat_survivor, roster);
	if (r < 0)
		return bp_log_errno(r, "cannot watch the clients' leases");

	r = bp_keeper_take_stock(keeper, roster->n_clients == 0);
	if (r == 0 && keeper->storage->adopted)
		sweep_predecessors(roster);
	return r;
}
