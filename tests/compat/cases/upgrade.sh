#!/usr/bin/env bash
# Upgrades and downgrades of the daemon under running clients.
# shellcheck source=tests/compat/lib.sh
. "$BUFPOOL_SRCDIR/tests/compat/lib.sh"

"$BUFPOOL_BUILDDIR/tests/compat/upgrade"
