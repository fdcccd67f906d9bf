/* Every invariant of a region, as code. It changes nothing but the locks that it takes. */
#pragma once

#include "shm/region/region.h"

/* `fault` is one line of plain ASCII, with no user's text in it. */
typedef void bp_audit_fn(void *context, const char *fault);

/*
 * Audits a pool that may be under load, locking one arena at a time. An operation that another
 * process is half-way through looks like a fault for a moment, so only faults that stay the same
 * for half a second are reported, 64 at most. Returns how many, or -ENOMEM. `report` may be NULL.
 */
int bp_audit(struct bp_region *region, bp_audit_fn *report, void *context);

/*
 * How much of a region to audit. Each scope includes the one before. The first two take no lock,
 * and a stopped client cannot make them report a fault.
 */
enum bp_audit_scope {
	BP_AUDIT_ENTRIES, /* the entries of names, channels and topics; no buffers are walked */
	/* Also the chunks, state words and envelopes that names and messages need. */
	BP_AUDIT_CONTENTS,
	BP_AUDIT_ALL,
};

int bp_audit_within(struct bp_region *region, enum bp_audit_scope scope, bp_audit_fn *report,
		    void *context);
