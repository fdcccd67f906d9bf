/*
 * Values as people type them. Each call reads the whole of `text` and returns NULL, or a constant
 * phrase that says what is wrong and reads well after "'TEXT' ".
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* 4096, 512M, 512 MiB, 1g, 1.5 GB. Every unit is a power of 1024; part of a byte is dropped. */
const char *bp_value_size(const char *text, uint64_t *bytes);

/* 100ms, 5s, 1.5 min, 1min 30s, 1d. Only 0 goes without a unit. */
const char *bp_value_duration(const char *text, uint32_t *ms);

/* A whole decimal number. */
const char *bp_value_count(const char *text, uint32_t *count);

/* yes, true, on, 1 and their opposites. */
const char *bp_value_switch(const char *text, bool *on);

/* Whether `text` is one of `words`, which spaces separate, in any letter case. */
bool bp_value_is_among(const char *text, const char *words);

/* Whether it is a word for "no limit": none, unlimited, infinity, max, off and the like. */
bool bp_value_is_unlimited(const char *text);
