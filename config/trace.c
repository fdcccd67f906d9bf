#include "config/trace.h"

#include <ctype.h>
#include <string.h>
#include <strings.h>

#include "config/value.h"

#define SEPARATORS " ,"

static char *take_field(char **rest)
{
	char *field = strsep(rest, SEPARATORS);

	if (*rest)
		*rest += strspn(*rest, SEPARATORS);
	else
		*rest = field + strlen(field);
	return bp_lines_unquote(field);
}

int bp_trace_next(struct bp_lines *lines, struct bp_trace_step *step)
{
	const int r = bp_lines_next(lines);
	if (r <= 0)
		return r;
	bp_lines_cut_comment(lines->text);

	char *rest = bp_lines_unquote(lines->text);
	const char *verb = take_field(&rest);
	const char *id = take_field(&rest);
	const char *size = bp_lines_unquote(rest);
	const bool allocates = strcasecmp(verb, "a") == 0;

	if (!allocates && strcasecmp(verb, "f") != 0)
		return bp_lines_fail(lines, "expected 'a ID SIZE' or 'f ID', not '%.64s'", verb);
	if (!*id || (allocates && !*size))
		return bp_lines_fail(lines, "the %s is missing from '%s'", *id ? "size" : "ID",
				     allocates ? "a ID SIZE" : "f ID");
	if (!allocates && *size)
		return bp_lines_fail(lines, "unexpected '%.64s' after 'f ID'", size);

	char *end;
	errno = 0;
	*step = (struct bp_trace_step){ .id = strtoull(id, &end, 10) };
	if (!isdigit((unsigned char)*id) || *end || errno)
		return bp_lines_fail(lines, "the ID '%.64s' is not a whole number below 2^64", id);

	const char *fault = allocates ? bp_value_size(size, &step->size) : NULL;
	if (fault)
		return bp_lines_fail(lines, "the size '%.64s' %s", size, fault);
	if (allocates && step->size == 0)
		return bp_lines_fail(lines, "the size must be at least 1 byte");
	return 1;
}
