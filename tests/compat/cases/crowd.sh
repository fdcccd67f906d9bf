#!/usr/bin/env bash
# Static clients of 0.1 give up after one lost race. The daemon's stock of spares must save them.
# shellcheck source=tests/compat/lib.sh
. "$BUFPOOL_SRCDIR/tests/compat/lib.sh"

build_old "$tmp/crowd" "$BUFPOOL_SRCDIR/tests/compat/old/crowd.c"
start_daemon --size 64M --max-order 5
expect 0 "$tmp/crowd" "$daemon_pid"
expect 0 bufpool check
