#!/usr/bin/env bash
# Jobs and topics beside statically linked clients of 0.1, and through a downgrade to 0.1.
# shellcheck source=tests/compat/lib.sh
. "$BUFPOOL_SRCDIR/tests/compat/lib.sh"

build_old "$tmp/peer" "$BUFPOOL_SRCDIR/tests/compat/old/channel-peer.c" "${old_harness[@]}"
BUFPOOL_TEST_OLD_PEER=$tmp/peer "$BUFPOOL_BUILDDIR/tests/compat/messages"
