/*
 * Converts between UTF-8 and the charsets of enum bp_charset. iconv(3) is not used, because it
 * loads modules at run time, which static programs and small containers do not have.
 */
#pragma once

#include <bufpool/bytebuf-content.h>

struct bp_encoded {
	const void *bytes; /* the encoded bytes; the caller's own text if it needed no conversion */
	size_t size;
	void *allocated; /* for free(); may be NULL */
};

/* Encodes UTF-8 `text` in `charset`. This and decoding fail with -EINVAL, -EILSEQ or -ENOMEM. */
int bp_charset_encode(const char *text, size_t text_size, enum bp_charset charset,
		      struct bp_encoded *encoded);

/* Decodes into a terminated UTF-8 string, which the caller frees. `text_size` may be NULL. */
int bp_charset_decode(const uint8_t *bytes, size_t size, enum bp_charset charset, char **text,
		      size_t *text_size);
