/*
 * Requests and replies. A caller holds one envelope for each open request, and sends the request's
 * id, claims:32 | envelope:18, through the channel. The envelope's `reply` word is 0 once the
 * request is closed, and until then claims:32 | answered:1 | the reply's envelope:31.
 *
 *   reply    1. attach the reference to an envelope; if the request is open, mark that with its id
 *            2. compare-and-swap the request's word from open to answered: this is the commit
 *   close    1. if it is answered, claim the reply's envelope, and take or drop its reference
 *            2. compare-and-swap the request's word to 0, and let its envelope go
 *
 * A reply whose step 2 fails is late, and the replier drops it. No id comes twice, so it cannot
 * reach another request. A sweep closes the requests of the dead, and discards those of their
 * replies that the request does not show.
 *
 * When envelopes are scarce, the reply's envelope comes from the reserve (envelope.h), so that an
 * accepted request can always be answered. The steps are the same. A process without
 * BP_CAP_ENVELOPES cannot see the reserve, so it is used only if the daemon can, and the request's
 * owner word says that the caller can.
 */
#pragma once

#include "shm/message/destination.h"

int bp_request_open(struct bp_member *caller, uint64_t *id);

bool bp_request_is_answered(const struct bp_region *region, uint64_t id);

/*
 * Closes an answered request, and gives the reply's buffer to the caller. Only one thread at a time
 * may call it for a request.
 */
int bp_request_collect(struct bp_region *region, uint64_t id, struct bp_content *content);

/*
 * Closes a request of the caller's, or of a dead client's, and drops any reply. Returns the bytes
 * freed.
 */
uint64_t bp_request_abandon(struct bp_region *region, struct bp_envelope *request);

/* The envelope that a request's id names. It is that request's only while the request is open. */
struct bp_envelope *bp_request_envelope(const struct bp_region *region, uint64_t id);

/* Answers the request `content->source`, or drops the reply if it is late. Wakes the caller. */
int bp_reply_send(struct bp_member *replier, const struct bp_content *content,
		  struct bp_effect *effect);

/* Whether a reply has been committed: the request that its owner word names points back to it. */
bool bp_request_shows(const struct bp_region *region, const struct bp_envelope *reply,
		      uint64_t owner);
