#include "config/value.h"

#include <ctype.h>
#include <string.h>
#include <strings.h>

#include "util/util.h"

#define DIGITS "0123456789"
#define BLANKS " \t"
#define FRACTION_DIGITS_MAX 18 /* so that a fraction times a unit fits in 128 bits */

struct unit {
	const char *names; /* separated by spaces */
	uint64_t factor;
};

struct quantity {
	const struct unit *units; /* up to one without names */
	uint64_t max;
	const char *malformed;
	const char *too_large;
	const char *needs_unit; /* NULL if a bare number counts the smallest unit */
};

/* A number and its unit. A quantity is the sum of one or more, as in "1min 30s". */
struct term {
	unsigned __int128 value; /* in the smallest unit */
	uint64_t factor;
	bool has_unit;
	const char *end; /* past any blanks */
};

static bool is_listed(const char *word, size_t length, const char *names)
{
	while (*names) {
		const size_t name_length = strcspn(names, " ");

		if (name_length == length && strncasecmp(names, word, length) == 0)
			return true;
		names += name_length + (names[name_length] == ' ');
	}
	return false;
}

bool bp_value_is_among(const char *text, const char *words)
{
	return is_listed(text, strlen(text), words);
}

bool bp_value_is_unlimited(const char *text)
{
	return bp_value_is_among(text,
				 "none unlimited infinity infinite inf max off no false disabled");
}

/* 0 for an unknown unit, and 1 for none. */
static uint64_t factor_of(const struct unit *units, const char *name, size_t length)
{
	for (; length && units->names; units++)
		if (is_listed(name, length, units->names))
			return units->factor;
	return length ? 0 : 1;
}

static const char *read_term(const char *text, const struct quantity *kind, struct term *term)
{
	const size_t n_whole = strspn(text, DIGITS);
	const char *fraction = text + n_whole + (text[n_whole] == '.');
	const size_t n_fraction = strspn(fraction, DIGITS);
	const char *unit = fraction + n_fraction + strspn(fraction + n_fraction, BLANKS);
	const size_t unit_length = strcspn(unit, DIGITS BLANKS);
	const uint64_t factor = factor_of(kind->units, unit, unit_length);

	if (n_whole && unit[0] == ',' && isdigit((unsigned char)unit[1]))
		return "has a comma, which could mean decimals or thousands: use a point or nothing";
	/* Without a unit, 4.096 is more likely to be 4096 than 4. */
	if (n_whole + n_fraction == 0 || factor == 0 || (factor == 1 && fraction != text + n_whole))
		return kind->malformed;

	unsigned __int128 whole = 0;
	unsigned __int128 part = 0;
	uint64_t divisor = 1;

	for (size_t i = 0; i < n_whole && whole <= UINT64_MAX; i++)
		whole = whole * 10 + (unsigned)(text[i] - '0');
	for (size_t i = 0; i < n_fraction && i < FRACTION_DIGITS_MAX; i++, divisor *= 10)
		part = part * 10 + (unsigned)(fraction[i] - '0');
	*term = (struct term){
		.value = whole * factor + part * factor / divisor,
		.factor = factor,
		.has_unit = unit_length > 0,
		.end = unit + unit_length + strspn(unit + unit_length, BLANKS),
	};
	return NULL;
}

static const char *read_quantity(const char *text, const struct quantity *kind, uint64_t *result)
{
	if (text[0] == '-' && isdigit((unsigned char)text[1]))
		return "is negative";

	struct term term = { .factor = UINT64_MAX, .end = text + (text[0] == '+') };
	unsigned __int128 total = 0;

	do {
		const struct term previous = term;
		const char *fault = read_term(previous.end, kind, &term);

		if (fault)
			return fault;
		/* In a sum the units fall, and none is left out: "1h 30" and "1s 1s" are slips. */
		if (term.factor >= previous.factor ||
		    (!term.has_unit && (previous.has_unit || *term.end)))
			return kind->malformed;
		total += term.value;
		if (total > kind->max)
			return kind->too_large;
	} while (*term.end);

	/* A bare number passes if a blank follows, so that stored files load; doubt.c warns. */
	if (total && kind->needs_unit && isdigit((unsigned char)term.end[-1]))
		return kind->needs_unit;
	*result = (uint64_t)total;
	return NULL;
}

const char *bp_value_size(const char *text, uint64_t *bytes)
{
	static const struct unit units[] = {
		{ "b byte bytes", 1 },
		{ "k ki kb kib kbyte kbytes kilobyte kilobytes kibibyte kibibytes", BP_KIB },
		{ "m mi mb mib mbyte mbytes megabyte megabytes mebibyte mebibytes", BP_MIB },
		{ "g gi gb gib gbyte gbytes gigabyte gigabytes gibibyte gibibytes", BP_GIB },
		{ "t ti tb tib tbyte tbytes terabyte terabytes tebibyte tebibytes", 1024 * BP_GIB },
		{ 0 },
	};
	static const struct quantity size = {
		.units = units,
		.max = UINT64_MAX,
		.malformed = "is not a size, such as 4096, 512M or 1.5 GiB",
		.too_large = "is too large",
	};

	return read_quantity(text, &size, bytes);
}

const char *bp_value_duration(const char *text, uint32_t *ms)
{
	static const struct unit units[] = {
		{ "ms msec msecs millis millisecond milliseconds", 1 },
		{ "s sec secs second seconds", 1000 },
		{ "m min mins minute minutes", 60000 },
		{ "h hr hrs hour hours", 3600000 },
		{ "d day days", 86400000 },
		{ "w week weeks", 604800000 },
		{ 0 },
	};
	static const struct quantity duration = {
		.units = units,
		.max = UINT32_MAX,
		.malformed = "is not a time, such as 100ms, 5s or 1min 30s",
		.too_large = "is too large: the longest time is 49 days",
		.needs_unit = "needs a unit: ms, s, min, h or d",
	};
	uint64_t value;
	const char *fault = read_quantity(text, &duration, &value);

	if (!fault)
		*ms = (uint32_t)value;
	return fault;
}

const char *bp_value_count(const char *text, uint32_t *count)
{
	static const struct unit none = { 0 };
	static const struct quantity number = {
		.units = &none,
		.max = UINT32_MAX,
		.malformed = "is not a whole number",
		.too_large = "is too large",
	};
	uint64_t value;
	const char *fault = read_quantity(text, &number, &value);

	if (!fault)
		*count = (uint32_t)value;
	return fault;
}

const char *bp_value_switch(const char *text, bool *on)
{
	const bool yes = bp_value_is_among(text, "yes y true on 1 enable enabled");

	if (!yes && !bp_value_is_among(text, "no n false off 0 disable disabled"))
		return "is neither yes nor no";
	*on = yes;
	return NULL;
}
