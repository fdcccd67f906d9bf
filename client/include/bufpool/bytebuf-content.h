/*
 * A ByteBuf's contents: strings, searching, comparing and hashing. Include <bufpool.h> rather than
 * this file. Bounds and errors are those of the calls for bytes in <bufpool/bytebuf.h>.
 */
#ifndef BUFPOOL_BYTEBUF_CONTENT_H
#define BUFPOOL_BYTEBUF_CONTENT_H

#include <bufpool/bytebuf.h>

#ifdef __cplusplus
extern "C" {
#endif

/* How a string is stored in a ByteBuf. The program's side, `text`, is always UTF-8. */
enum bp_charset {
	BP_CHARSET_UTF8 = 1,
	BP_CHARSET_ASCII = 2,
	BP_CHARSET_LATIN1 = 3, /* ISO 8859-1 */
	BP_CHARSET_UTF16BE = 4,
	BP_CHARSET_UTF16LE = 5,
	/*
	 * Written as a byte-order mark and then big-endian text. Read in the byte order that a
	 * leading mark gives, or as big-endian without one.
	 */
	BP_CHARSET_UTF16 = 6,
};

/*
 * These store the text alone, with no length or terminator. `size`, which may be NULL, gets the
 * number of bytes stored. -EILSEQ if the text is not UTF-8, or the charset lacks a character.
 */
BP_EXPORT int bp_bytebuf_write_string(struct bp_bytebuf *buf, const char *text, size_t text_size,
				      enum bp_charset charset, size_t *size);
BP_EXPORT int bp_bytebuf_set_string(struct bp_bytebuf *buf, size_t index, const char *text,
				    size_t text_size, enum bp_charset charset, size_t *size);

/*
 * These decode `size` bytes into a terminated string, which the caller must free(). `text_size`,
 * which may be NULL, gets its length. -EILSEQ if the bytes are not whole characters of the charset.
 */
BP_EXPORT int bp_bytebuf_read_string(struct bp_bytebuf *buf, size_t size, enum bp_charset charset,
				     char **text, size_t *text_size);
BP_EXPORT int bp_bytebuf_get_string(const struct bp_bytebuf *buf, size_t index, size_t size,
				    enum bp_charset charset, char **text, size_t *text_size);

/*
 * The callback of bp_bytebuf_for_each_byte(). It returns 0 to go on, or anything else to end the
 * search with this byte as the match.
 */
typedef int bp_byte_fn(void *context, uint8_t byte);

/*
 * These search between the indices `from` and `to`, including the smaller and excluding the larger.
 * They search forwards, or backwards if `from` is the larger, and give the index of the match.
 * -ENOENT if there is none.
 */
BP_EXPORT int bp_bytebuf_index_of(const struct bp_bytebuf *buf, size_t from, size_t to,
				  uint8_t byte, size_t *index);
BP_EXPORT int bp_bytebuf_find(const struct bp_bytebuf *buf, size_t from, size_t to,
			      const void *needle, size_t needle_size, size_t *index);
BP_EXPORT int bp_bytebuf_for_each_byte(const struct bp_bytebuf *buf, size_t from, size_t to,
				       bp_byte_fn *visit, void *context, size_t *index);

/* How many readable bytes come before the first that equals `byte`. -ENOENT if none does. */
BP_EXPORT int bp_bytebuf_bytes_before(const struct bp_bytebuf *buf, uint8_t byte, size_t *size);

/* These look at the readable bytes alone. `order` is -1, 0 or 1; bytes count as unsigned. */
BP_EXPORT int bp_bytebuf_compare(const struct bp_bytebuf *a, const struct bp_bytebuf *b,
				 int *order);
BP_EXPORT int bp_bytebuf_equal(const struct bp_bytebuf *a, const struct bp_bytebuf *b, int *equal);
/*
 * Hashes the readable bytes, with the same result as Netty's ByteBuf.hashCode(). Collisions are
 * easy to make, so do not use it on untrusted keys.
 */
BP_EXPORT int bp_bytebuf_hash(const struct bp_bytebuf *buf, int32_t *hash);

#ifdef __cplusplus
}
#endif

#endif
