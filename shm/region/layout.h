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

#define BP_REGION_FILE 1U /* a file system can run out of room: populate before the first write */
#define BP_REGION_ON_DISK 2U
#define BP_REGION_HUGE_PAGES 4U /* buffer bytes are in a second file */
#define BP_REGION_PREFAULT 8U
/* A region with one of these flags is refused. Those above them may be ignored. */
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
	uint64_t checksum; /* of all the above */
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
	BP_HUGE_BACKLOG_COLLECTING, /* the daemon is at them, so their room is about to be free */
};

struct bp_header {
	struct bp_identity identity;

	/* Read by every allocation and release, and seldom written. */
	alignas(128) _Atomic uint64_t quota_bytes; /* daemon; 0 for none */
	_Atomic uint32_t
		asleep; /* 1 while the next release must ring the doorbell; see doorbell.h */
	_Atomic uint32_t cache_epoch; /* daemon: changes whenever thread caches must look again */
	_Atomic uint64_t common_capabilities; /* daemon; read it with bp_clients_all_have() */

	alignas(128) _Atomic uint32_t doorbell; /* a futex: anyone adds 1 to call the daemon */
	_Atomic uint32_t huge_backlog; /* enum bp_huge_backlog */
	_Atomic uint64_t committed_bytes; /* daemon; a hint */
	_Atomic uint64_t reclaimed_at; /* anyone; see shm/alloc/reclaim.h */
	_Atomic uint64_t heartbeat; /* daemon: counts the steps of its work on requests */

	alignas(128) struct bp_lock table_lock; /* changes to the channel and name tables */
	_Atomic uint32_t n_channels; /* entries ever used; under the table lock */
	_Atomic uint32_t n_names; /* likewise */
	_Atomic uint32_t n_clients; /* slots ever used; daemon */
	_Atomic uint32_t max_clients; /* daemon; for people only, and 0 if it was 0.1 */

	alignas(128) struct bp_counters counters;
};

#define BP_CLIENT_TRACKED 1U /* it records where its references come from */
#define BP_CLIENT_EMPTY 2U /* no state word carries its slot; cleared before one does */
#define BP_CLIENT_LINGERS 4U /* daemon: it has ended, but its lease has not; for people only */

/* The daemon writes it, before the token; the client sets its flags. */
struct bp_client {
	_Atomic uint32_t token; /* incarnation:19 | slot:11, or 0 while the slot is free */
	uint32_t incarnation;
	_Atomic uint32_t flags;
	int32_t pid; /* as the daemon sees it; for people only */
	uint32_t uid;
	uint32_t gid;
	uint64_t attached_s; /* Unix time */
	char command[32]; /* not always terminated */
	uint64_t capabilities; /* BP_CAP_ bits; 0 if the client or its daemon was 0.1 */
	_Atomic uint64_t extension_id; /* of the extension that it maps, or 0 */
	_Atomic uint64_t pinned_bytes; /* client: registered with io_uring; for people only */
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
	uint32_t longest; /* no chunk here has a longer free run, in pages */
};

#define BP_GAP_LISTS 192U

/* Policy packed: chunks by their longest free run; see gaps.h. */
struct bp_gaps {
	uint64_t filled[BP_GAP_LISTS / 64]; /* the lists that are not empty */
	uint32_t first[BP_GAP_LISTS];
};

struct bp_arena {
	alignas(128) struct bp_lock lock;
	uint32_t unsound; /* the derived fields must be rebuilt before use */
	_Atomic uint32_t has_pending; /* set last by a deferred release */
	uint32_t last_gathered; /* a hint: a chunk's link; see shm/alloc/gather.h */
	struct bp_chunk_list lists[BP_LISTS]; /* derived */
	uint32_t subpages[BP_CLASSES]; /* derived: each class's first subpage with room */
	struct bp_gaps gaps; /* derived */
};

/* Only the daemon leaves VACANT, CHANGING, HUGE and TAIL; anyone may take a SPARE by swap. */
enum bp_chunk_owner {
	BP_CHUNK_VACANT,
	BP_CHUNK_CHANGING, /* being committed or returned; a new daemon returns it */
	BP_CHUNK_SPARE, /* committed and empty */
	BP_CHUNK_HUGE, /* starts a huge buffer */
	BP_CHUNK_TAIL, /* continues one */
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
	/* Written at commit and return, and read for every fixed I/O. */
	alignas(64) _Atomic uint32_t owner;
	_Atomic uint32_t epoch; /* changes whenever its pages do */
	_Atomic uint64_t bytes; /* committed from here on, tails included */
	_Atomic uint64_t huge_size; /* a huge buffer's size, which outgrows its record */
	uint32_t first_generation; /* for records never used since this commit */
	uint32_t next_first_generation; /* past every generation of the last commit */
	_Atomic uint32_t n_adoptions; /* times that an arena took it */
	uint32_t spare_adoptions; /* daemon: n_adoptions when it first saw the chunk spare */
	/* Daemon: two times on CLOCK_MONOTONIC, of which the owner tells which is meant. */
	union {
		uint64_t spare_since_ns; /* SPARE: when it first saw the chunk so, or 0 */
		uint64_t granted_ns; /* HUGE: when it granted the buffer */
	};

	/* Derived. */
	alignas(64) struct bp_links links[2]; /* by enum bp_sorting */
	_Atomic uint32_t list; /* enum bp_list_id; atomic for readers of figures */
	_Atomic uint32_t n_free_pages; /* likewise */
	uint32_t longest; /* free run, in pages */
	uint32_t gap_list;
};

/* Derived, but for n_records. A run or subpage is described at its first page. */
struct bp_page {
	uint32_t previous;
	uint32_t next;
	uint16_t n_free; /* a subpage is in its class's list while this is not 0 */
	uint16_t last_freed; /* slot + 1, or 0 */
	_Atomic uint16_t n_records; /* records of this page ever used since the commit */
	uint8_t size_class; /* 0 if nothing starts here */
	uint8_t unused;
};

/* The truth about one buffer. The class is written while the word is free. */
struct bp_record {
	_Atomic uint64_t word;
	_Atomic uint32_t size;
	_Atomic uint16_t n_probes; /* lines of cells that may hold this buffer */
	_Atomic uint8_t size_class;
	uint8_t unused;
};

/* Beside each record and cell, in pages that are touched only when used. */
struct bp_aux_record {
	_Atomic uint64_t range; /* offset:32 | size:32 of a ranged message */
	_Atomic uint64_t note; /* see leak.c */
};

enum bp_channel_state {
	BP_CHANNEL_UNUSED,
	BP_CHANNEL_OPEN,
	BP_CHANNEL_REMOVED
};

/* Which waiting sender goes next; see shm/message/wake.h. */
struct bp_turn {
	_Atomic uint32_t
		sender; /* 0 for none; else a number that only the sender with the turn changes */
	_Atomic uint32_t sleepers; /* a futex for the holder */
};

#define BP_STAMPS 15U

/*
 * An entry is used again only when it is not open, and no client has it opened. The fields from
 * `turn` to `pending_return`, and `stamps`, are padding to 0.1, which does not reset them.
 */
struct bp_channel_entry {
	alignas(128) _Atomic uint32_t state; /* under the table lock; written last */
	_Atomic uint32_t capacity;
	_Atomic uint32_t sleepers[2]; /* futexes, by enum bp_queue_event; see sleepers.h */
	struct bp_turn turn;
	/* These two count only while the channel is pinned; see shm/message/destination.h. */
	_Atomic uint64_t max_bytes; /* 0 for no limit */
	_Atomic uint64_t returned; /* a bit for each hint to a returned job; see returned.h there */
	_Atomic uint64_t stamped_ms; /* when a sender last added a stamp; see age.h there */
	_Atomic uint64_t pending_return; /* a serial number, or 0; see returned.h there */
	alignas(128) _Atomic uint64_t tail; /* at most one behind the truth; anyone advances it */
	_Atomic uint64_t stamps[BP_STAMPS];
	alignas(128) _Atomic uint64_t head; /* as the tail */
	alignas(128) _Atomic uint64_t openers[BP_CLIENT_SLOTS / 64];
	_Atomic char name[BP_NAME_BYTES];
};

#define BP_NAME_TAKEN (UINT64_C(1) << 63)

/* Written under the table lock, read without it. */
struct bp_name_entry {
	_Atomic uint64_t
		word_id; /* 0, or BP_NAME_TAKEN | the word that holds the buffer; written last */
	_Atomic uint64_t version; /* changes before anything else does */
	uint64_t reserved[6];
	_Atomic char name[BP_NAME_BYTES];
};

struct bp_site {
	_Atomic uint64_t hash; /* of the text; claimed by swap */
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
