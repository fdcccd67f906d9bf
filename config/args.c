#include "config/args.h"

#include <ctype.h>
#include <string.h>

bool bp_args_next(struct bp_args *args)
{
	if (args->ended || args->index >= args->argc)
		return false;

	const char *word = args->argv[args->index];
	if (word[0] != '-' || word[1] == '\0')
		return false;
	args->index++;
	args->ended = strcmp(word, "--") == 0;
	args->word = word;
	return !args->ended;
}

bool bp_args_is(const struct bp_args *args, const char *name)
{
	const char *word = args->word;
	const size_t length = strlen(name);

	if (strcmp(word, "-h") == 0)
		word = "--help";
	else if (strcmp(word, "-V") == 0)
		word = "--version";
	else if (strcmp(word, "-0") == 0)
		word = "--null";
	return word[1] == '-' && strncmp(word + 2, name, length) == 0 &&
	       (word[2 + length] == '\0' || word[2 + length] == '=');
}

const char *bp_args_attached(const struct bp_args *args)
{
	const char *sign = strchr(args->word, '=');

	return sign ? sign + 1 : NULL;
}

/* "-" stands for a standard stream, and "-1" is a number, which its reader refuses by name. */
static bool is_option(const char *word)
{
	return word[0] == '-' && (word[1] == '-' || isalpha((unsigned char)word[1]));
}

const char *bp_args_value(struct bp_args *args)
{
	const char *value = bp_args_attached(args);

	if (!value && args->index < args->argc && !is_option(args->argv[args->index]))
		value = args->argv[args->index++];
	return value;
}
