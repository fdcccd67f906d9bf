#include "tests/crash/ledger.h"

#include <string.h>
#include <sys/mman.h>

#include "util/util.h"

void *shared_new(size_t bytes)
{
	void *memory = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);

	test_true(memory != MAP_FAILED);
	return memory;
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
