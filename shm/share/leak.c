/*
 * A leak note is seconds:28 | site:12 | holder:11 | generation:13, in the auxiliary record of a
 * state word. Notes are never erased. Instead, a note is valid only while its holder and generation
 * match those of the word and the buffer.
 */
#include "shm/share/leak.h"

#include <string.h>

#include "shm/share/ref.h"
#include "shm/sync/killpoint.h"

#define KEY_BITS 24
#define SECONDS_SHIFT 36

static uint64_t key_of(unsigned client_slot, uint64_t tagged)
{
	return (uint64_t)client_slot << 13 | (tagged >> BP_TAG_SHIFT & 0x1fff);
}

uint32_t bp_leak_site(struct bp_region *region, const char *text)
{
	const uint64_t hash = bp_hash(text, strlen(text)) | 1;

	for (uint32_t i = 0; i < BP_SITES; i++) {
		const uint32_t number = (uint32_t)((hash >> 8) + i) % BP_SITES;
		struct bp_site *site = &region->sites[number];

		if (number == 0)
			continue;
		if (bp_region_populate(region, site, sizeof(*site)) < 0)
			break;

		/*
		 * Write the text even if another process has claimed the entry for the same site.
		 * That process may have died before it wrote the text.
		 */
		if (bp_cas(&site->hash, 0, hash) || atomic_load(&site->hash) == hash) {
			BP_KILL_POINT("site.claimed");
			bp_text_store(site->text, text, sizeof(site->text));
			return number;
		}
	}
	return 0;
}

void bp_leak_write(struct bp_region *region, bp_word_id word_id, uint64_t handle, uint32_t site)
{
	struct bp_aux_record *aux = bp_word_aux(region, word_id);
	const uint64_t now_s = (uint64_t)time(NULL), created_s = region->identity.created_s;

	if (bp_region_populate(region, aux, sizeof(*aux)) < 0)
		return;

	/*
	 * Another thread may be sending this word, and a message uses the same field for its own
	 * note. So write only if the word is still HELD and the note is unchanged.
	 */
	const uint64_t before = atomic_load(&aux->note);
	const _Atomic uint64_t *word = bp_word_at(region, word_id);
	if (word && bp_word_state(atomic_load(word)) == BP_STATE_HELD)
		bp_cas(&aux->note, before,
		       (BP_MAX(now_s, created_s) - created_s) << SECONDS_SHIFT |
			       (uint64_t)site << KEY_BITS |
			       key_of(bp_token_slot(region->token), handle));
}

bool bp_leak_read(const struct bp_region *region, int fd, const struct bp_visited_word *visited,
		  struct bp_leak_note *note)
{
	const uint8_t *source = (const uint8_t *)&bp_word_aux(region, visited->word_id)->note;
	const uint64_t tagged = atomic_load(&region->records[visited->index].word);
	uint64_t packed = 0;

	if (pread(fd, &packed, sizeof(packed), source - region->base) != sizeof(packed) ||
	    (packed & ((1U << KEY_BITS) - 1)) != key_of(bp_word_client_slot(visited->word), tagged))
		return false;

	const uint64_t site = (packed >> KEY_BITS) % BP_SITES;
	note->since_s = region->identity.created_s + (packed >> SECONDS_SHIFT);
	note->site[0] = 0;
	if (site)
		bp_text_load(note->site, region->sites[site].text, sizeof(note->site));
	return true;
}
