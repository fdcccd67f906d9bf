#!/usr/bin/env bash
# The manual's summary of the benchmark follows from its full results. Nothing is measured.
# shellcheck source=tests/harness/lib.sh
. "${BUFPOOL_SRCDIR:-$(dirname "$0")/../..}/tests/harness/lib.sh"

python3 -c 'import sys; sys.exit(sys.version_info < (3, 10))' || skip "it needs Python 3.10"
PYTHONPATH=$BUFPOOL_SRCDIR/bench python3 -B "$BUFPOOL_SRCDIR/tests/bench/summary.py"
