#include "daemon/pool/peer.h"

#include <sys/socket.h>

#include "util/text.h"

int bp_peer_identify(int socket_fd, struct bp_client_info *peer)
{
	struct ucred credentials;
	socklen_t length = sizeof(credentials);

	if (getsockopt(socket_fd, SOL_SOCKET, SO_PEERCRED, &credentials, &length) < 0)
		return bp_errno();
	*peer = (struct bp_client_info){
		.pid = credentials.pid,
		.uid = credentials.uid,
		.gid = credentials.gid,
	};
	return 0;
}

static bool listed(uint32_t id, const uint32_t *ids, size_t n_ids)
{
	for (size_t i = 0; i < n_ids; i++)
		if (ids[i] == id)
			return true;
	return false;
}

static bool has_allowed_group(int socket_fd, const struct bp_config *config)
{
	socklen_t length = 0;

	/* Too little room fails with the length that is needed. Success means no groups. */
	if (getsockopt(socket_fd, SOL_SOCKET, SO_PEERGROUPS, NULL, &length) == 0 || errno != ERANGE)
		return false;

	gid_t *groups = malloc(length);
	bool found = false;

	if (groups && getsockopt(socket_fd, SOL_SOCKET, SO_PEERGROUPS, groups, &length) == 0)
		for (size_t i = 0; i < length / sizeof(*groups) && !found; i++)
			found = listed(groups[i], config->allow_groups, config->n_allow_groups);
	free(groups);
	return found;
}

bool bp_peer_allowed(int socket_fd, const struct bp_client_info *peer,
		     const struct bp_config *config)
{
	if (config->n_allow_users == 0 && config->n_allow_groups == 0)
		return true;
	return listed(peer->uid, config->allow_users, config->n_allow_users) ||
	       listed(peer->gid, config->allow_groups, config->n_allow_groups) ||
	       has_allowed_group(socket_fd, config);
}

const char *bp_peer_name(char out[static BP_PEER_NAME_BYTES], const struct bp_client_info *peer)
{
	char who[24] = "a peer", command[4 * sizeof(peer->command)];

	if (peer->token)
		(void)snprintf(who, sizeof(who), "client %u", bp_token_slot(peer->token));
	(void)snprintf(out, BP_PEER_NAME_BYTES, "%s (%s%spid %d, uid %u)", who,
		       bp_text_escape(command, sizeof(command), peer->command),
		       peer->command[0] ? ", " : "", peer->pid, peer->uid);
	return out;
}
