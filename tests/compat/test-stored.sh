#!/usr/bin/env bash
# Regions that release 0.2 stored, with a topic's history and a job in hand; see store-messages.
# shellcheck source=tests/harness/lib.sh
. "${BUFPOOL_SRCDIR:-$(dirname "$0")/../..}/tests/harness/lib.sh"

tar --no-same-owner -xzf "$BUFPOOL_SRCDIR/tests/compat/messages-0.2.tar.gz" -C "$tmp"
for policy in buddy packed; do
	start_daemon --backing-file "$tmp/$policy"
	expect 0 bufpool check
	expect 0 bufpool stat --json
	assert_equal "$(jq -c '[.size_bytes, (.topics[0].subscribers | length)]' <<<"$out")" '[1048576,0]'
	bufpool get huge | cmp - <(head -c 300000 <(yes huge))

	expect 0 bufpool sub news --replay 10 --headers --timeout 0
	assert_equal "$out" "$(printf 'edition\t%s\n' 3 4 5)"

	# The first job has had one delivery, so it has two left before it is given up.
	expect 1 bufpool work jobs --count 4 -- sh -c "tee -a '$tmp/$policy.seen' | grep -qv 1"
	assert_equal "$(sort "$tmp/$policy.seen" | xargs)" 'job 1 job 1 job 2 job 3'
	expect 0 bufpool recv failed --headers --timeout 0
	assert_equal "$out" $'urgent\tjob 1'

	bufpool rm huge
	bufpool rm --topics news
	expect 0 bufpool stat --json
	assert_equal "$(jq .live_buffers <<<"$out")" 0
	expect 0 bufpool check
	stop_daemon TERM
done
