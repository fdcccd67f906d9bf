# shellcheck shell=bash
# What every script here starts with: strict mode, the tree's root, packages and builds.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
jobs=${BUFPOOL_JOBS:-$(nproc)}

say() {
	echo "dev: $*" >&2
}

die() {
	say "$@"
	exit 1
}

# quietly LOG COMMAND...: keeps the output in LOG, and shows its end only on failure.
quietly() {
	local log=$1
	shift
	"$@" >"$log" 2>&1 && return
	tail -n 60 "$log" >&2
	die "'$*' failed; all of its output is in $log"
}

# shellcheck source=scripts/packages.sh
. "$root/scripts/packages.sh"
# shellcheck source=scripts/autotools.sh
. "$root/scripts/autotools.sh"
# shellcheck source=scripts/python.sh
. "$root/scripts/python.sh"
