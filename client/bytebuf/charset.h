/*
 * Converts between UTF-8 and the six charsets that every Java platform supports. iconv(3) would
 * load modules for them at run time, which static programs and small containers do not have.
 */
#pragma once

#include <bufpool/bytebuf-content.h>

struct bp_encoded {
	const void *bytes; /* the text itself, where the charset stores it unchanged */
	size_t size;
	void *allocated; /* for free(); may be NULL */
};

/* Both fail with -EINVAL, -EILSEQ or -ENOMEM. */
int bp_charset_encode(const char *text, size_t text_size, enum bp_charset charset,
		      struct bp_encoded *encoded);

/* Makes a terminated string for free(). `text_size` may be NULL. */
int bp_charset_decode(const uint8_t *bytes, size_t size, enum bp_charset charset, char **text,
		      size_t *text_size);
