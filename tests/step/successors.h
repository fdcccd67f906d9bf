/*
 * Channels, a topic, their endpoints and envelopes, and a client, all of which end while the victim
 * is stopped. Successors with other names and capacities then take their entries and the client's
 * slot, as far as the victim has no hold on those. The successors must be whole afterwards.
 */
#pragma once

#include "tests/harness/numbers.h"
#include "tests/step/step.h"

/* The channel has a job in hand, a returned one and queued ones. The topic is full. */
#define OLD_CHANNEL "old channel"
#define OLD_DEAD_LETTERS "old dead letters"
#define OLD_TOPIC "old topic"
#define OLD_CAPACITY 4
#define OLD_DELIVERIES_MAX 2

#define NEW_CAPACITY 32
/* The old messages have lower numbers. */
#define FIRST_NEW_NUMBER 101

/* For `prepare`, `race` and `verify`. */
step_fn step_open_predecessors, step_replace_with_successors, step_check_successors;

#define WITH_SUCCESSORS .race = step_replace_with_successors, .verify = step_check_successors

/* After step_open_predecessors(): the old channel's only worker closes, and so returns its job. */
void step_close_old_worker(void);
