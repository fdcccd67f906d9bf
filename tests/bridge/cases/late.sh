#!/usr/bin/env bash
# A slow server answers a bridge's earlier requests together with its present one, so that more jobs
# come than it has just asked for. A plain client causes that by asking in the bridge's name.
# shellcheck source=tests/bridge/lib.sh
. "$BUFPOOL_SRCDIR/tests/bridge/lib.sh"

n_jobs=10000
# shellcheck disable=SC2016 # the server's subjects start with a dollar sign
requests='$JS.API.CONSUMER.MSG.NEXT.bufpool+channel+jobs.workers'

start_server 1
start_pool a
start_pool b
start_bridge sender a --send-channel jobs
seq "$n_jobs" | on a send --lines jobs
eventually has a '.live_buffers == 0'

client_connect "SUB $requests 1"
start_bridge receiver b --recv-channel jobs --prefetch 8
spawn bufpool --socket "$tmp/b.socket" recv jobs >"$tmp/done"

# It asks for several jobs at once as soon as it knows that they wait.
until client_read && [[ $line =~ \"batch\":([2-9]|[1-9][0-9]) ]]; do
	[[ $line != MSG* ]] || read -r _ _ _ inbox _ <<<"$line"
done
client_say 'UNSUB 1'

ask_for_more() {
	kill -0 "${pids[receiver]}" || fail "the bridge has ended: $(<"$tmp/receiver.log")"
	for _ in {1..20}; do client_say "PUB $requests $inbox 2" 13; done
	has_lines "$tmp/done" "$n_jobs"
}

has_all() {
	sort -nu "$tmp/done" | cmp -s - <(seq "$n_jobs")
}

eventually ask_for_more
eventually has_all
finish receiver
