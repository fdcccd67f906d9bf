/* What the parts of an audit share: one pass over a region, and the faults that it has found. */
#pragma once

#include "shm/region/region.h"

#define BP_FAULTS_MAX 64U
#define BP_FAULT_BYTES 160U

struct bp_auditor {
	struct bp_region *region;
	bool tolerant; /* leave out what a client that is stopped inside a call can cause */
	unsigned n_faults;
	char faults[BP_FAULTS_MAX][BP_FAULT_BYTES];
};

/*
 * Records a fault. Only a text that recurs in every pass is reported, so include whatever would
 * differ between two passing states of a live process.
 */
void bp_auditor_fault(struct bp_auditor *auditor, const char *format, ...) bp_printf(2, 3);

/* Checks maps, bitmaps, lists and counts against the records, under the arena's lock. */
void bp_audit_arena(struct bp_auditor *auditor, uint32_t arena);

/* Checks the entries of names, channels and topics, each by itself. */
void bp_audit_entries(struct bp_auditor *auditor);

/* Checks state words, cells, channels and names against each other. */
void bp_audit_references(struct bp_auditor *auditor);

/* Checks jobs, envelopes, endpoints and topics against each other, and against the state words. */
void bp_audit_messages(struct bp_auditor *auditor);

/* Checks the threads' cache entries and the takers' marks. */
void bp_audit_caches(struct bp_auditor *auditor);

/* Checks that no search of an index could miss a name or a channel. */
void bp_audit_name_indexes(struct bp_auditor *auditor);
