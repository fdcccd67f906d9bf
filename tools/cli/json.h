/* Values for Jansson's json_pack(), which takes NULL for an error and so passes failures up. */
#pragma once

#include <jansson.h>
#include <stdint.h>

/*
 * Invalid UTF-8 is escaped as for the terminal. So is valid text that could be taken for the result
 * of that, which keeps different texts different. All other text stays as it is.
 */
json_t *bp_json_text(const char *text);

/* A string in hexadecimal, since many readers of JSON round numbers above 2^53. */
json_t *bp_json_handle(uint64_t handle);

/* Adds the keys of `more` to `object`, and takes both. */
json_t *bp_json_join(json_t *object, json_t *more);

/* Adds `item` to the end of `array`, and takes both. */
json_t *bp_json_append(json_t *array, json_t *item);

/* An array of what `make` returns for each of `n` items, `stride` bytes apart. */
json_t *bp_json_array(const void *items, size_t n, size_t stride,
		      json_t *(*make)(const void *item));
#define BP_JSON_ARRAY(items, n, make) bp_json_array(items, n, sizeof(*(items)), make)

/* Prints a value, or says that there was no memory for it, and frees it. Returns an exit status. */
int bp_json_print(json_t *value);
