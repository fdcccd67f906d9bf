/* A client without the library, which can say anything and can part its socket from its lease. */
#pragma once

#include "proto/wire.h"
#include "shm/region/region.h"
#include "tests/harness/harness.h"

struct raw_client {
	int fd;
	struct bp_wire_fds lease;
	uint32_t token;
	struct bp_identity identity;
};

int raw_connect(const struct test_daemon *daemon);

/* An Attach that a daemon accepts. */
Bp__Wire__Attach raw_greeting(void);

/*
 * These return the reply's error as a negative errno, or -ECONNRESET if the daemon hung up instead.
 * raw_greet() speaks on client->fd; the next two open a new socket, and keep it only on success.
 */
int raw_greet(struct raw_client *client, Bp__Wire__Attach *attach);
int raw_attach(const struct test_daemon *daemon, struct raw_client *client);
/* `resumed` takes up the slot of `client`, whose own descriptors stay open. */
int raw_resume(const struct test_daemon *daemon, const struct raw_client *client,
	       struct raw_client *resumed);
int raw_grow(int fd);
int raw_trim(int fd);
int raw_settle(int fd);
int raw_huge(int fd, uint64_t size);
int raw_nothing(int fd); /* a request with no body, as one of a later version would read */

/* The two halves of raw_huge(), for a test that acts between them. */
void raw_send_huge(int fd, uint64_t size);
int raw_await_reply(int fd);

/* Waits for the daemon to close the connection, and closes it too. */
void raw_await_hangup(int fd);
void raw_close(struct raw_client *client);

void raw_map(const struct raw_client *client, struct bp_region *region);
bool raw_attached(const struct bp_region *region, uint32_t token);
