/*
 * Walks a command line of long options: --name, --name VALUE and --name=VALUE. Unlike
 * getopt_long(), it has no global state, and it takes no abbreviation that a later option
 * could make ambiguous.
 */
#pragma once

#include <stdbool.h>

struct bp_args {
	int argc;
	char *const *argv;
	int index; /* of the next word; start it at 1 */
	const char *word; /* the option that bp_args_next() took last */
	bool ended; /* "--" was passed, so that the rest are operands */
};

/* Takes the next word if it is an option. Otherwise `index` is at an operand or at the end. */
bool bp_args_next(struct bp_args *args);

/*
 * Whether the present option is --name, with or without "=VALUE". -h is --help, -V is --version,
 * and -0 is --null.
 */
bool bp_args_is(const struct bp_args *args, const char *name);

/* What follows the option's "=", or NULL. */
const char *bp_args_attached(const struct bp_args *args);

/*
 * What follows the option's "=", else the next word, which it takes. NULL if there is none, or if
 * it is an option or "--": then the value was forgotten. Such a value needs the form with "=".
 */
const char *bp_args_value(struct bp_args *args);
