#include "tests/crash/ledger.h"

#include <string.h>

#include "util/util.h"

int ledger_setup(void **state)
{
	if (kill_setup(state) < 0)
		return -1;
	fixture_new_record(*state, sizeof(struct ledger));
	return 0;
}

unsigned ledger_balance(struct ledger *ledger)
{
	const unsigned n_buffers = BP_MIN(ledger->n_buffers, LEDGER_BUFFERS);
	unsigned n_missing = 0;

	for (unsigned i = 0; i < n_buffers; i++) {
		const struct ledger_entry *entry = &ledger->entries[i];

		if (entry->n_sent > entry->n_received)
			n_missing += entry->n_sent - entry->n_received;
	}
	if (n_missing > ledger->n_receiving)
		test_fail("%u messages are lost, and dying receivers explain at most %u", n_missing,
			  ledger->n_receiving);

	memset(ledger->entries, 0, n_buffers * sizeof(*ledger->entries));
	ledger->n_buffers = 0;
	ledger->n_receiving = 0;
	ledger->closing = false;
	return n_missing;
}
