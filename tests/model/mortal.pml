/*
 * What the models share. Each load, store and compare-and-swap of the C code is one step, in the
 * sequentially consistent order that the C code asks for. Nothing assumes fairness, so a process
 * may be stopped before any step, for any time.
 *
 * A process has a number `me`, a flag `ok` and a label `dead`. It may die before any write and
 * after its last, which is as good as at any instruction, since a load leaves no trace. Variables
 * are set to 0 after their last use only so that equal states look equal.
 */

/* Capitals that are variables come from the environment, so that one verifier serves every run. */
#define setting(name) c_code { now.name = atoi(getenv(#name)); }

byte FLAW; /* the one that is planted in the protocol, or 0; each model names its own */
byte DEATHS; /* at most */

/* Only processes from number 1 to 7 die. The one that inspects the outcome does not even pause. */
#define INSPECTOR 0
#define IMMORTAL 8

byte n_deaths;

/*
 * The body of each process is one atomic sequence, so that what it does in private costs no states.
 * It pauses before each step, on `timeout`: once all have paused, any one of them may go on.
 */
#define step me == INSPECTOR || timeout
#define await(condition) timeout && (condition)

/* Promela's `if` blocks when no branch is open; this one goes on. */
#define when(condition, statements) if :: condition -> statements :: else fi

#define may_die() if :: me % IMMORTAL && n_deaths < DEATHS -> n_deaths++; goto dead :: true fi

#define load(variable, place) variable = 0; ok = false; step; variable = (place)
#define store(place, value) ok = false; step; may_die(); place = (value)

/* Sets `ok`. `effect` is the model's own bookkeeping, done in the same step on success. */
#define swap_and(place, expected, desired, effect) \
	ok = false; step; may_die(); \
	when(place == (expected), effect; place = (desired); ok = true)

#define swap(place, expected, desired) swap_and(place, expected, desired, skip)
