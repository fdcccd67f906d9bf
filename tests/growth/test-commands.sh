#!/bin/bash
# What needs a shell: pipes and terminals for export and import, and a limit on address space.
# shellcheck source=tests/tools/lib.sh
source "$BUFPOOL_SRCDIR/tests/tools/lib.sh"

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

# Whoever shares a pipe may have made it non-blocking.
without_blocking() {
	perl -MFcntl -e 'fcntl($_, F_SETFL, O_NONBLOCK) for *STDIN, *STDOUT; exec @ARGV' "$@"
}
without_blocking bufpool export </dev/null | (sleep 0.1 && head -c 99999 && sleep 0.1 && cat) |
	without_blocking bufpool run --size 16M -- \
		sh -c 'bufpool import && bufpool get sample copy' >/dev/null
assert_same_file copy sample
(ulimit -f 100 && refuses 1 "File too large" export limited)

# A topic's history comes whole, though it is more than the quarter of a smaller pool.
bufpool run --size 128M -- sh -c 'bufpool pub t --history 6 sample sample sample sample sample sample
	bufpool export history'
expect 0 bufpool run --size 64M -- sh -c 'bufpool import history
	bufpool sub t --replay 6 --timeout 0 | wc -c; bufpool stat --json >stat'
assert_equal "$out" $((6 * 3000000))
assert_equal "$(jq '.topics[0].max_bytes' stat)" $((16 << 20))

# A dead-letter channel that had been removed: a failure does not make it, and a topic may have its name.
bufpool run --size 16M -- sh -c 'bufpool put sample sample
	bufpool send c --dead-letter d --max-deliveries 2 sample && bufpool rm --channels d
	bufpool export without && bufpool pub d --history 1 sample && bufpool export with-topic'
refuses 1 "exists already" import --no-replace without
expect 0 bufpool stat --json
json_is '.channels | length' 0
expect 0 bufpool run --size 16M -- sh -c 'bufpool import with-topic && bufpool recv c --count 1 | cmp - sample'
assert_contains "$err" "'c' gets no dead-letter channel, since 'd' is a topic"

# The bar appears only when the work takes a while.
if have script; then
	expect 0 on_terminal 80 "bufpool export | (head -c 1 >/dev/null; sleep 0.4; cat >/dev/null)"
	assert_contains "$out" "100% [####"
	expect 0 on_terminal 80 "(head -c 99999 saved; sleep 0.6; tail -c +100000 saved) | bufpool import"
	assert_contains "$out" "2.9 MiB of 2.9 MiB"
	expect 2 on_terminal 80 "bufpool export"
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
