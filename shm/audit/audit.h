/* Every invariant of a region, as code. It changes nothing but the locks that it takes. */
#pragma once

#include "shm/region/region.h"

/* `fault` is one line of plain ASCII, with no user's text in it. */
typedef void bp_audit_fn(void *context, const char *fault);

/*
 * Audits a pool that may be under load, locking one arena at a time. What others are half-way
 * through looks like a fault for a moment, so only faults that stay the same for half a second
 * are reported, 64 at most. Returns how many, or -ENOMEM. `report` may be NULL.
 */
int bp_audit(struct bp_region *region, bp_audit_fn *report, void *context);

/* Each includes the one before. The first two take no lock, and no stopped client fails them. */
enum bp_audit_scope {
	BP_AUDIT_ENTRIES, /* those of names, channels and topics; it walks no buffers */
	BP_AUDIT_CONTENTS, /* all that names and messages rest on */
	BP_AUDIT_ALL,
};

int bp_audit_within(struct bp_region *region, enum bp_audit_scope scope, bp_audit_fn *report,
		    void *context);
