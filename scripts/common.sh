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

# The releases that later ones must work beside, oldest first.
releases=(0.1 0.2)
declare -A release_commits=(
	[0.1]=07a254f7872077eaf02dae0991c4c8c8c80c260f
	[0.2]=9c00cee6ab7e77190007bfd6202b1885d85bcd35
)

# A tarball or a shallow clone lacks their commits.
has_releases() {
	local release
	for release in "${releases[@]}"; do
		git -C "$root" cat-file -e "${release_commits[$release]}^{commit}" 2>/dev/null || return
	done
}

# unpack_release RELEASE FOLDER: its source, into a folder that exists.
unpack_release() {
	git -C "$root" archive "${release_commits[$1]}" | tar -x -C "$2"
}

n_cases_passed=0
n_cases_failed=0

# run_case SUITE NAME SCRIPT: runs it on the default build, with its log in build/tests/SUITE/.
run_case() {
	local log=$root/build/tests/$1/$2.log start=$SECONDS
	mkdir -p "${log%/*}"
	if BUFPOOL_SRCDIR=$root BUFPOOL_BUILDDIR=$root/build bash "$3" >"$log" 2>&1; then
		echo "PASS: $2 ($((SECONDS - start)) s)"
		grep -aE '^(skipped|ok): ' "$log" | awk '!seen[$0]++' || true
		n_cases_passed=$((n_cases_passed + 1))
	else
		echo "FAIL: $2"
		grep -avE '^\[ +(OK|RUN) +\]' "$log" | tail -n 60 || true
		n_cases_failed=$((n_cases_failed + 1))
	fi
}

# Fails if a case has failed, or if none has run.
report_cases() {
	echo "$n_cases_passed passed, $n_cases_failed failed"
	((n_cases_failed == 0 && n_cases_passed > 0))
}

# shellcheck source=scripts/packages.sh
. "$root/scripts/packages.sh"
# shellcheck source=scripts/autotools.sh
. "$root/scripts/autotools.sh"
# shellcheck source=scripts/python.sh
. "$root/scripts/python.sh"
