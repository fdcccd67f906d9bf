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

first_release=07a254f7872077eaf02dae0991c4c8c8c80c260f

has_first_release() {
	git -C "$root" cat-file -e "$first_release^{commit}" 2>/dev/null
}

# unpack_first_release FOLDER: the source of release 0.1, into a folder that exists.
unpack_first_release() {
	git -C "$root" archive "$first_release" | tar -x -C "$1"
}

# run_cases SUITE PATTERN: runs the matching scripts of tests/SUITE/cases/ on the default build.
run_cases() {
	local script name log passed=0 failed=0
	mkdir -p "$root/build/tests/$1"
	for script in "$root/tests/$1"/cases/*.sh; do
		name=$(basename "$script" .sh)
		log=$root/build/tests/$1/$name.log
		[[ $name =~ $2 ]] || continue
		if BUFPOOL_SRCDIR=$root BUFPOOL_BUILDDIR=$root/build bash "$script" >"$log" 2>&1; then
			echo "PASS: $name"
			grep -aE '^(skipped|ok): ' "$log" | awk '!seen[$0]++' || true
			passed=$((passed + 1))
		else
			echo "FAIL: $name"
			grep -avE '^\[ +(OK|RUN) +\]' "$log" | tail -n 60 || true
			failed=$((failed + 1))
		fi
	done
	echo "$passed passed, $failed failed"
	((failed == 0 && passed > 0))
}

# shellcheck source=scripts/packages.sh
. "$root/scripts/packages.sh"
# shellcheck source=scripts/autotools.sh
. "$root/scripts/autotools.sh"
# shellcheck source=scripts/python.sh
. "$root/scripts/python.sh"
