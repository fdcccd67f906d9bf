/*
 * Receiving from a channel as an endpoint, and jobs.
 *
 * A worker takes a message with the swap of any receive, but into a word of the form "job", which
 * names its endpoint. One more swap ends the job: to an ordinary reference or a cached buffer,
 * which acknowledges it, or to "returned". So a job is at every moment queued, in one hand,
 * returned or done, and a sweep returns those whose hand is dead. A first delivery writes nothing
 * but the word.
 *
 * Every other delivery counts in the word's note, after the swap. A worker that dies in between
 * never saw the job, and that delivery goes uncounted.
 *
 * A worker's count of jobs in hand rises before the first swap and falls after the second. It is
 * never too low, so nobody is told of a hang-up while a job could still come back.
 */
#pragma once

#include "shm/message/destination.h"

/* Takes a job for a worker, else an ordinary reference. Neither waits nor wakes senders. */
int bp_channel_take(struct bp_member *member, struct bp_content *content);

/* Whether bp_channel_take() might not give -EAGAIN. */
bool bp_channel_has_message(const struct bp_queue *queue);

/* For a plain channel object: takes a returned job, if one is due, as an ordinary reference. */
bool bp_channel_take_returned(const struct bp_queue *queue, struct bp_message *message);

/* The word of a job that is in this endpoint's hands. -ESTALE or -EPERM. */
int bp_job_find(const struct bp_member *member, uint64_t job, struct bp_staged *held);

/* Makes it an ordinary reference; false if another thread has ended it. */
bool bp_job_finish(struct bp_member *member, const struct bp_staged *held);

/* The number of a job's envelope, or BP_NO_ENVELOPE. */
static inline uint32_t bp_job_envelope(const struct bp_region *region, const struct bp_staged *job)
{
	return job->word & BP_JOB_NOTED ? bp_note_read(region, job->word_id).envelope
					: BP_NO_ENVELOPE;
}

/* For a caller that has instead released the job's word itself, and read its envelope before. */
void bp_job_count_ended(struct bp_member *member, uint32_t envelope);

/* Queues it again, or moves it to the dead-letter channel; false likewise. */
bool bp_job_give_back(struct bp_member *member, const struct bp_staged *held);

/* For a sweep: the same for a dead worker's word. False if the word names no endpoint of its. */
bool bp_job_recover(struct bp_region *region, const struct bp_staged *held);

/* The channel of a job's word; false if its holder has no such endpoint. */
bool bp_job_channel(struct bp_region *region, uint64_t word, struct bp_destination *channel);

/* Fills in all but the handle from the auxiliary record of a job's word, in hand or returned. */
void bp_job_describe(const struct bp_region *region, const struct bp_staged *job,
		     struct bp_content *content);

uint64_t bp_endpoint_n_jobs(const struct bp_endpoint_entry *entry);
uint64_t bp_channel_n_jobs(const struct bp_destination *channel);

/* The messages that are queued, returned ones too, and the jobs in hand. None is in neither. */
void bp_channel_measure(const struct bp_destination *channel, uint64_t *depth, uint64_t *n_jobs);

/* Whether nothing more can come for this receiver or worker. */
bool bp_channel_has_ended(struct bp_member *member);
