/* Keeping the library's code mapped, when it is part of a plug-in. */
#pragma once

/*
 * Makes dlclose() leave the shared object that holds this code in place. After bp_close(), threads
 * that used the pool still run our destructor when they end, and a ring's thread may linger. The
 * shared library is linked with -z nodelete for that; this does the same for the static one.
 */
void bp_pin_code(void);
