/* Removes the pieces that a sender left on the server when it died; see piece-store.h. */
#include <string.h>

#include "bridge/channel.h"
#include "bridge/piece-store.h"

#define PERIOD_NS (BRIDGE_STALL_NS / 2)
#define SUSPECTS_MAX 64U

/* Pieces without a job. Their sender may still be at work. */
struct suspect {
	struct bridge_id id;
	int n_pieces;
	uint64_t since_ns; /* when it was first seen with that many */
};

struct suspects {
	struct suspect items[SUSPECTS_MAX];
	size_t n;
};

/* The stream's subjects that end in `id` and `tail`; NULL if the server does not say. */
static jsStreamInfo *list(struct bridge_route *route, jsCtx *jetstream, const char *kind,
			  const char *id, const char *tail)
{
	char stream[BRIDGE_STREAM_BYTES], filter[BRIDGE_SUBJECT_BYTES];
	jsStreamInfo *info = NULL;
	jsOptions options;

	bridge_route_stream(route, stream, kind);
	bridge_route_subject(route, filter, kind, ".%s%s", id, tail);
	jsOptions_Init(&options);
	options.Stream.Info.SubjectsFilter = filter;
	return js_GetStreamInfo(&info, jetstream, stream, &options, NULL) == NATS_OK ? info : NULL;
}

static int count(const jsStreamInfo *info)
{
	return info && info->State.Subjects ? info->State.Subjects->Count : 0;
}

static bool has_job(const jsStreamInfo *jobs, const char *id)
{
	for (int i = 0; i < count(jobs); i++)
		if (strcmp(strrchr(jobs->State.Subjects->List[i].Subject, '.') + 1, id) == 0)
			return true;
	return false;
}

/* Reads the id from a subject that ends in ".ID.1". */
static bool id_of(struct bridge_id *id, const char *subject)
{
	const size_t length = strlen(subject), from_end = BRIDGE_ID_BYTES - 1 + strlen(".1");
	char text[BRIDGE_ID_BYTES] = "";

	if (length > from_end)
		memcpy(text, subject + length - from_end, sizeof(text) - 1);
	return bridge_id_parse(id, text);
}

/* `start_ns` is from before the jobs were listed. Returns whether the pieces stay suspect. */
static bool examine(struct bridge_route *route, jsCtx *jetstream, struct suspect *suspect,
		    const struct suspects *earlier, uint64_t start_ns)
{
	jsStreamInfo *pieces =
		list(route, jetstream, BRIDGE_PIECES, BRIDGE_ID_TEXT(suspect->id), ".*");

	suspect->n_pieces = count(pieces);
	suspect->since_ns = bp_now_ns();
	jsStreamInfo_Destroy(pieces);
	for (const struct suspect *old = earlier->items; old < earlier->items + earlier->n; old++)
		if (memcmp(&old->id, &suspect->id, sizeof(old->id)) == 0 &&
		    old->n_pieces == suspect->n_pieces)
			suspect->since_ns = old->since_ns;

	if (suspect->n_pieces == 0)
		return false;
	if (start_ns < suspect->since_ns + 2 * BRIDGE_STALL_NS ||
	    !bridge_pieces_remove(route, suspect->id))
		return true;
	bridge_route_log(route, "removed %d pieces of a job that its sender never finished",
			 suspect->n_pieces);
	return false;
}

static void sweep(struct bridge_route *route, jsCtx *jetstream, struct suspects *suspects)
{
	const uint64_t start_ns = bp_now_ns();
	jsStreamInfo *begun = list(route, jetstream, BRIDGE_PIECES, "*", ".1");
	jsStreamInfo *jobs =
		count(begun) ? list(route, jetstream, BRIDGE_FIRST_PIECES, "*", "") : NULL;
	struct suspects next = { 0 };

	for (int i = 0; jobs && i < count(begun) && next.n < SUSPECTS_MAX; i++) {
		struct suspect *suspect = &next.items[next.n];

		if (id_of(&suspect->id, begun->State.Subjects->List[i].Subject) &&
		    !has_job(jobs, BRIDGE_ID_TEXT(suspect->id)))
			next.n += examine(route, jetstream, suspect, suspects, start_ns);
	}
	*suspects = next;
	jsStreamInfo_Destroy(begun);
	jsStreamInfo_Destroy(jobs);
}

int bridge_sweep_pieces(struct bridge_route *route)
{
	struct suspects suspects = { 0 };
	jsCtx *jetstream = NULL;

	if (!bridge_route_await_server(route))
		return -EINTR;

	const natsStatus status =
		natsConnection_JetStream(&jetstream, route->server->connection, NULL);
	if (status != NATS_OK)
		return bridge_route_trouble(route, "use JetStream", status);
	while (bridge_route_await_server(route)) {
		sweep(route, jetstream, &suspects);
		bridge_route_pause(route, PERIOD_NS);
	}
	jsCtx_Destroy(jetstream);
	return -EINTR;
}
