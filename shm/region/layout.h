/*
 * The region's format: fixed-width integers and indices, never pointers. Any change here or in
 * word.h, to the size classes or to the order of the tables in region.c is a new format version.
 *
 * Any peer can write any of it. Readers load a value once, range-check the copy and bound every
 * walk. "Derived" fields belong to the holder of the arena's lock, and repair.c rebuilds them from
 * the records. Links count from 1, so that zeroed memory is an empty list. Padding and reserved
 * fields start as zero, and are for later releases to use.
 */
#pragma once

#include <assert.h>
#include <stdalign.h>
#include <stdatomic.h>
#include <stddef.h>
#include <stdint.h>

#include "shm/region/shape.h"
#include "shm/region/word.h"

#define BP_FORMAT_MAGIC "bufpool\n"
#define BP_FORMAT_VERSION 1U

#define BP_CLASSES 256U
#define BP_NAME_BYTES 256U
#define BP_SITES 4096U

/* In a file system, which can fill up: populate each page before its first write. */
#define BP_REGION_FILE 1U
#define BP_REGION_ON_DISK 2U
#define BP_REGION_HUGE_PAGES 4U /* buffer bytes are in a second file */
#define BP_REGION_PREFAULT 8U
/* A region with one of these flags is refused. Unknown flags in higher bits may be ignored. */
#define BP_REGION_UNKNOWN 0xfff0U

/* Written once, when the region is made. The magic and the version never move. */
struct bp_identity {
	char magic[8];
	uint32_t version;
	uint32_t flags;
	uint8_t id[16]; /* random */
	struct bp_shape shape;
	uint64_t created_s; /* Unix time */
	uint64_t commit_unit; /* buffer memory is committed in multiples of this */
	uint64_t reserved[6];
	uint64_t checksum; /* a hash of all the fields above */
};

struct bp_lock {
	_Atomic uint32_t word; /* a futex; see lock.h */
};

/* Totals since the region was made. Relaxed; a kill may lose a count. */
struct bp_counters {
	_Atomic uint64_t n_failures; /* allocations refused for want of memory */
	_Atomic uint64_t n_quota_failures;
	_Atomic uint64_t n_repairs; /* arenas rebuilt */
	_Atomic uint64_t n_damages; /* times that someone met overwritten metadata */
	_Atomic uint64_t n_swept_clients;
	_Atomic uint64_t reclaimed_bytes; /* freed by sweeps */
	_Atomic uint64_t n_commits;
	_Atomic uint64_t n_returns;
	_Atomic uint64_t last_sweep_ns; /* only a daemon of 0.1 writes it, and nobody reads it */
};

/* Whether released huge buffers are waiting for the daemon. */
enum bp_huge_backlog {
	BP_HUGE_BACKLOG_NONE,
	BP_HUGE_BACKLOG_WAITING, /* set by whoever releases one */
	/* The daemon is handling the released buffers, so their memory is about to be free. */
	BP_HUGE_BACKLOG_COLLECTING,
};

struct bp_header {
	struct bp_identity identity;

	/* Read by every allocation and release, and seldom written. */
	alignas(128) _Atomic uint64_t quota_bytes; /* written by the daemon; 0 for no quota */
	_Atomic uint32_t
		asleep; /* 1 while the next release must ring the doorbell; see doorbell.h */
	/* Changes whenever thread caches must check their contents again. */
	_Atomic uint32_t cache_epoch;
	/* Written by the daemon; read it with bp_clients_all_have(). */
	_Atomic uint64_t common_capabilities;

	alignas(128) _Atomic uint32_t doorbell; /* a futex: anyone adds 1 to call the daemon */
	_Atomic uint32_t huge_backlog; /* enum bp_huge_backlog */
	_Atomic uint64_t committed_bytes; /* a hint, written by the daemon */
	/* Written by anyone, to note that nothing is cached; see shm/alloc/reclaim.h. */
	_Atomic uint64_t reclaimed_at;
	_Atomic uint64_t heartbeat; /* the daemon raises it at each step of its work on requests */

	alignas(128) struct bp_lock table_lock; /* guards changes to the channel and name tables */
	_Atomic uint32_t n_channels; /* entries ever used; under the table lock */
	_Atomic uint32_t n_names; /* entries ever used; under the table lock */
	_Atomic uint32_t n_clients; /* slots ever used; written by the daemon */
	/* Written by the daemon, for display only; 0 if the daemon was 0.1. */
	_Atomic uint32_t max_clients;

	alignas(128) struct bp_counters counters;
};

#define BP_CLIENT_TRACKED 1U /* the client records where its references come from */
/* No state word carries the client's slot; the client clears this before one does. */
#define BP_CLIENT_EMPTY 2U
/* Set by the daemon, for display: the process has ended, but its lease has not. */
#define BP_CLIENT_LINGERS 4U

/* The daemon fills the entry, and stores the token last. The client sets its own flags. */
struct bp_client {
	_Atomic uint32_t token; /* incarnation:19 | slot:11, or 0 while the slot is free */
	uint32_t incarnation;
	_Atomic uint32_t flags;
	int32_t pid; /* in the daemon's PID namespace; for display only */
	uint32_t uid;
	uint32_t gid;
	uint64_t attached_s; /* Unix time */
	char command[32]; /* not always terminated */
	uint64_t capabilities; /* BP_CAP_ bits; 0 if the client or its daemon was 0.1 */
	_Atomic uint64_t extension_id; /* the id of the extension that the client maps, or 0 */
	/* Memory registered with io_uring; written by the client, for display only. */
	_Atomic uint64_t pinned_bytes;
	uint64_t reserved[5];
};

enum bp_list_id {
	BP_QINIT,
	BP_Q000,
	BP_Q025,
	BP_Q050,
	BP_Q075,
	BP_Q100,
	BP_LISTS
};

struct bp_chunk_list {
	uint32_t first;
	uint32_t longest; /* no chunk in the list has a longer free run, in pages */
};

#define BP_GAP_LISTS 192U

/* Policy packed: lists of an arena's chunks by their longest free run; see chunks.h. */
struct bp_gaps {
	uint64_t filled[BP_GAP_LISTS / 64]; /* a bitmap of the lists that are not empty */
	uint32_t first[BP_GAP_LISTS];
};

struct bp_arena {
	alignas(128) struct bp_lock lock;
	uint32_t unsound; /* set when the derived fields must be rebuilt before use */
	/* The arena may have PENDING buffers; see shm/alloc/pending.h. */
	_Atomic uint32_t has_pending;
	/* A hint: a link to the chunk last used for a small buffer (shm/alloc/gather.h). */
	uint32_t last_gathered;
	struct bp_chunk_list lists[BP_LISTS]; /* derived */
	uint32_t subpages[BP_CLASSES]; /* derived: each class's first subpage with room */
	struct bp_gaps gaps; /* derived */
};

/*
 * Only the daemon changes an owner that is VACANT, CHANGING, HUGE or TAIL. Anyone may take a SPARE
 * chunk, by compare-and-swap.
 */
enum bp_chunk_owner {
	BP_CHUNK_VACANT,
	BP_CHUNK_CHANGING, /* being committed or returned; a new daemon returns it */
	BP_CHUNK_SPARE, /* committed and empty */
	BP_CHUNK_HUGE, /* starts a huge buffer */
	BP_CHUNK_TAIL, /* continues a huge buffer */
	BP_CHUNK_ARENA = 256, /* plus the arena's number, or BP_FALLBACK_ARENA */
};

enum bp_sorting {
	BP_BY_USAGE,
	BP_BY_GAP
};

struct bp_links {
	uint32_t previous;
	uint32_t next;
};

struct bp_chunk {
	/*
	 * This cache line is written when the chunk is committed or returned, and read for every
	 * I/O on registered memory.
	 */
	alignas(64) _Atomic uint32_t owner;
	_Atomic uint32_t epoch; /* changes whenever the chunk's pages are replaced */
	/* Bytes committed from this chunk's start, its TAIL chunks included. */
	_Atomic uint64_t bytes;
	/* A huge buffer's size, which does not fit in a record's 32 bits. */
	_Atomic uint64_t huge_size;
	/* The generation of a record at its first use after the commit. */
	uint32_t first_generation;
	/* first_generation for the next commit: past every generation used in the last one. */
	uint32_t next_first_generation;
	_Atomic uint32_t n_adoptions; /* times that an arena has taken the chunk as a spare */
	uint32_t spare_adoptions; /* daemon: n_adoptions when it first saw the chunk spare */
	/* Daemon only, on CLOCK_MONOTONIC. The chunk's `owner` tells which field is valid. */
	union {
		uint64_t spare_since_ns; /* SPARE: when the daemon first saw it spare, or 0 */
		uint64_t granted_ns; /* HUGE: when the daemon granted the buffer */
	};

	/* The remaining fields are derived. */
	alignas(64) struct bp_links links[2]; /* by enum bp_sorting */
	/* An enum bp_list_id; atomic, since statistics read it without the lock. */
	_Atomic uint32_t list;
	_Atomic uint32_t n_free_pages; /* atomic, since statistics read it without the lock */
	uint32_t longest; /* the longest free run, in pages */
	uint32_t gap_list;
};

/*
 * One page of a chunk. A run or subpage is described at its first page. All fields but n_records
 * are derived.
 */
struct bp_page {
	uint32_t previous;
	uint32_t next;
	uint16_t n_free; /* free slots; a subpage is in its class's list while this is not 0 */
	uint16_t last_freed; /* the slot that was freed last, plus 1; or 0 */
	_Atomic uint16_t n_records; /* records of this page ever used since the commit */
	uint8_t size_class; /* 0 if no run or subpage starts at this page */
	uint8_t unused;
};

/* The authoritative state of one buffer. `size_class` is written only while the word is FREE. */
struct bp_record {
	_Atomic uint64_t word;
	_Atomic uint32_t size;
	_Atomic uint16_t n_probes; /* cache lines to search for this buffer's cells */
	_Atomic uint8_t size_class;
	uint8_t unused;
};

/* Each record and each cell has one of these. Their pages are touched only when they are used. */
struct bp_aux_record {
	_Atomic uint64_t range; /* offset:32 | size:32 of a ranged message */
	_Atomic uint64_t note; /* a leak note (leak.c) or a message's struct bp_note */
};

enum bp_channel_state {
	BP_CHANNEL_UNUSED,
	BP_CHANNEL_OPEN,
	BP_CHANNEL_REMOVED
};

/* Which waiting sender goes next; see shm/message/wake.h. */
struct bp_turn {
	/* 0 if nobody has the turn; else a number that only the sender with the turn changes. */
	_Atomic uint32_t sender;
	_Atomic uint32_t sleepers; /* a futex on which the sender with the turn sleeps */
};

#define BP_STAMPS 15U

/*
 * An entry is reused only after its channel has been removed and every client has closed it. The
 * fields from `turn` to `pending_return`, and `stamps`, are padding to 0.1, which does not reset
 * them.
 */
struct bp_channel_entry {
	alignas(128) _Atomic uint32_t state; /* under the table lock; written last */
	_Atomic uint32_t capacity;
	_Atomic uint32_t sleepers[2]; /* futexes, by enum bp_queue_event; see sleepers.h */
	struct bp_turn turn;
	/*
	 * `max_bytes` and `returned` are valid only while the channel is extended; see
	 * shm/message/destination.h.
	 */
	_Atomic uint64_t max_bytes; /* 0 for no limit */
	/* A bit for each hint to a returned job; see shm/message/returned.h. */
	_Atomic uint64_t returned;
	/* When a sender last added a timestamp; see shm/message/age.h. */
	_Atomic uint64_t stamped_ms;
	/* The serial number of the last return, or 0; see shm/message/returned.h. */
	_Atomic uint64_t pending_return;
	/* The next position to send to; it may lag, and anyone advances it. */
	alignas(128) _Atomic uint64_t tail;
	_Atomic uint64_t stamps[BP_STAMPS];
	/* The next position to receive from; it may lag, and anyone advances it. */
	alignas(128) _Atomic uint64_t head;
	alignas(128) _Atomic uint64_t openers[BP_CLIENT_SLOTS / 64];
	_Atomic char name[BP_NAME_BYTES];
};

#define BP_NAME_TAKEN (UINT64_C(1) << 63)

/* Written under the table lock, read without it. */
struct bp_name_entry {
	/* 0, or BP_NAME_TAKEN | the id of the word that holds the buffer; written last. */
	_Atomic uint64_t word_id;
	/* Raised before an entry gets a new name or buffer, so that readers notice. */
	_Atomic uint64_t version;
	uint64_t reserved[6];
	_Atomic char name[BP_NAME_BYTES];
};

struct bp_site {
	/* A hash of the text; a client claims the entry by a compare-and-swap of this from 0. */
	_Atomic uint64_t hash;
	_Atomic char text[248];
};

#define BP_LAYOUT_FIXED(type, bytes) static_assert(sizeof(type) == (bytes), #type ": a new format")
BP_LAYOUT_FIXED(struct bp_identity, 128);
BP_LAYOUT_FIXED(struct bp_header, 640);
BP_LAYOUT_FIXED(struct bp_client, 128);
BP_LAYOUT_FIXED(struct bp_arena, 1920);
BP_LAYOUT_FIXED(struct bp_chunk, 128);
BP_LAYOUT_FIXED(struct bp_page, 16);
BP_LAYOUT_FIXED(struct bp_record, 16);
BP_LAYOUT_FIXED(struct bp_aux_record, 16);
BP_LAYOUT_FIXED(struct bp_channel_entry, 896);
BP_LAYOUT_FIXED(struct bp_name_entry, 320);
BP_LAYOUT_FIXED(struct bp_site, 256);
