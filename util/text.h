/* Users' bytes (names, commands, paths) and sizes, as text that is safe to show anywhere. */
#pragma once

#include <stddef.h>
#include <stdint.h>

/* Room for the longest name of a buffer or channel with every byte escaped. */
#define BP_TEXT_BYTES 1024
#define BP_TEXT_SIZE_BYTES 48

/*
 * Copies `text` as one line of valid UTF-8. Each byte of a control character, a line separator, a
 * direction override or an invalid sequence becomes \xNN. So does a backslash before an "x", which
 * keeps different texts different: escape once only. What does not fit is cut at a character and
 * ends in "...". `out_bytes` is at least 4. Returns `out`.
 */
const char *bp_text_escape(char *out, size_t out_bytes, const char *text);

/* "512 B", "16 MiB", "1.5 GiB": rounded to one decimal. Returns `out`. */
const char *bp_text_size(char out[static BP_TEXT_SIZE_BYTES], uint64_t bytes);

/* How long ago a Unix time was: "42s", "5m07s", "3h20m", "12d04h". Returns `out`. */
const char *bp_text_age(char out[static BP_TEXT_SIZE_BYTES], uint64_t then_s);

/* The same as arguments to printf(); the result lasts until the end of the enclosing block. */
#define BP_TEXT(text) bp_text_escape((char[BP_TEXT_BYTES]){ 0 }, BP_TEXT_BYTES, text)
#define BP_TEXT_AGE(then_s) bp_text_age((char[BP_TEXT_SIZE_BYTES]){ 0 }, then_s)
#define BP_TEXT_SIZE(bytes) bp_text_size((char[BP_TEXT_SIZE_BYTES]){ 0 }, bytes)
