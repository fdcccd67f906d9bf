#!/usr/bin/env bash
# Upgrades and downgrades of the daemon under the traffic of old and new endpoints.
# shellcheck source=tests/compat/lib.sh
. "$BUFPOOL_SRCDIR/tests/compat/lib.sh"

build_old "$tmp/peer" "$BUFPOOL_SRCDIR/tests/compat/old/endpoint-peer.c" "${old_harness[@]}"
BUFPOOL_TEST_OLD_PEER=$tmp/peer "$BUFPOOL_BUILDDIR/tests/compat/handover"
