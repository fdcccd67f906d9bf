#include "client/core/tracker.h"

#include <inttypes.h>
#include <limits.h>
#include <link.h>
#include <stdio.h>
#include <strings.h>

#include "shm/share/leak.h"

#define SAMPLE_ONE_IN 128U
#define KNOWN_SITES 1024U

struct bp_tracker {
	uint32_t one_in;
	/*
	 * The region has a numbered table of call sites. This hash table remembers each site's
	 * number, to save searching that table. An entry is (code address * BP_SITES + number).
	 */
	_Atomic uint64_t known[KNOWN_SITES];
};

int bp_tracker_start(bp_pool *pool)
{
	const char *level = secure_getenv("BUFPOOL_LEAKS");

	if (!level || !level[0] || strcasecmp(level, "off") == 0)
		return 0;

	const bool sampled = strcasecmp(level, "sampled") == 0;
	if (!sampled && strcasecmp(level, "full") != 0 && strcasecmp(level, "complete") != 0)
		return -EINVAL;

	pool->tracker = calloc(1, sizeof(*pool->tracker));
	if (!pool->tracker)
		return -ENOMEM;
	pool->tracker->one_in = sampled ? SAMPLE_ONE_IN : 1;
	pool->fast_id = BP_NO_FAST_PATH;
	atomic_fetch_or(&pool->region.clients[bp_token_slot(pool->region.token)].flags,
			BP_CLIENT_TRACKED);
	return 0;
}

struct lookup {
	uintptr_t address;
	char text[sizeof(((struct bp_site *)0)->text)];
};

/*
 * A callback of dl_iterate_phdr(). If this ELF object contains the address, writes the address as
 * FILE+0xOFFSET, which addr2line can resolve.
 */
static int describe_if_inside(struct dl_phdr_info *object, size_t size, void *context)
{
	struct lookup *lookup = context;
	const uintptr_t offset = lookup->address - object->dlpi_addr;
	char program[PATH_MAX] = "";

	(void)size;
	for (unsigned i = 0; i < object->dlpi_phnum; i++) {
		const ElfW(Phdr) *segment = &object->dlpi_phdr[i];

		if (segment->p_type != PT_LOAD || offset - segment->p_vaddr >= segment->p_memsz)
			continue;
		if (!object->dlpi_name[0] && readlink("/proc/self/exe", program, PATH_MAX - 1) < 0)
			return 1;
		(void)snprintf(lookup->text, sizeof(lookup->text), "%.220s+%#" PRIxPTR,
			       object->dlpi_name[0] ? object->dlpi_name : program, offset);
		return 1;
	}
	return 0;
}

static uint32_t number_of(bp_pool *pool, uintptr_t address)
{
	_Atomic uint64_t *known =
		&pool->tracker->known[bp_hash(&address, sizeof(address)) % KNOWN_SITES];
	const uint64_t entry = bp_load_relaxed(known), key = (uint64_t)address * BP_SITES;

	if (entry - key < BP_SITES)
		return (uint32_t)(entry - key);

	BP_NO_CANCEL();
	struct lookup lookup = { .address = address };
	(void)snprintf(lookup.text, sizeof(lookup.text), "%#" PRIxPTR, address);
	dl_iterate_phdr(describe_if_inside, &lookup);

	const uint32_t number = bp_leak_site(&pool->region, lookup.text);
	bp_store_relaxed(known, key + number);
	return number;
}

void bp_tracker_note(bp_pool *pool, bp_word_id word_id, uint64_t handle, const void *site)
{
	/*
	 * Track one buffer in `one_in`, chosen by a hash of its handle. Taking every Nth allocation
	 * could always miss one call site of a loop.
	 */
	if ((bp_hash(&handle, sizeof(handle)) >> 24) % pool->tracker->one_in != 0)
		return;

	/*
	 * `site` is a return address. Record the byte before it, which is inside the call
	 * instruction, so that addr2line gives the line of the call.
	 */
	bp_leak_write(&pool->region, word_id, handle, number_of(pool, (uintptr_t)site - 1));
}
