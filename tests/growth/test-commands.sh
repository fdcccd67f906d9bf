#!/bin/bash
# What needs a shell: pipes and terminals for export and import, and a limit on address space.
# shellcheck source=tests/tools/lib.sh
source "$BUFPOOL_SRCDIR/tests/tools/lib.sh"

on_terminal() {
	script --quiet --return --command "stty cols 80; $1" /dev/null </dev/null
}

start_daemon --size 1G --max-size 2G
head -c 3000000 /dev/urandom >sample
bufpool put sample sample

bufpool export | bufpool run --size 4M --max-order 3 -- \
	sh -c 'bufpool import && bufpool get sample' | cmp - sample
refuses 1 "cannot write /dev/full: No space left" export /dev/full
refuses 1 "sample is not an export" import sample
bufpool export saved
expect 1 bufpool run --size 2M --max-order 3 -- bufpool import saved
assert_contains "$err" "larger than the pool"

# The bar appears only when the work takes a while.
if have script; then
	expect 0 on_terminal "bufpool export | (sleep 0.4; cat >/dev/null)"
	assert_contains "$out" "100% [####"
	expect 0 on_terminal "(head -c 99999 saved; sleep 0.6; tail -c +100000 saved) | bufpool import"
	assert_contains "$out" "2.9 MiB of 2.9 MiB"
	expect 2 on_terminal "bufpool export"
	assert_contains "$out" "standard output is a terminal"
fi

# Both commands must give the same account of transparent huge pages, whatever this host has.
expect 0 bufpool stat
shows "$out" "size +1 GiB .*"
shows "$out" "max-size +2 GiB"
thp=$(sed -n 's/^resident .*\(transparent huge pages: .*\)/\1/p' <<<"$out")
expect 0 bufpool doctor
assert_contains "$out" "THP         ${thp:?}"
expect 0 bufpool run --size 4M --max-order 3 -- bufpool stat --json
json_is '[.transparent_huge_pages, .transparent_huge_pages_state]' '[false,"small-chunks"]'

(
	ulimit -v 4194304
	if ! bufpool --version >/dev/null 2>&1; then
		echo "skipped the address space limit, under which a sanitizer cannot start"
		exit
	fi
	refuses 1 "address space limit of 4 GiB (ulimit -v" stat
	expect 1 bufpool doctor
	shows "$out" "FAIL +daemon .*address space limit of 4 GiB.*"
	expect_error 1 "address space (ulimit -v" bufpoold --socket "$tmp/other"
)
