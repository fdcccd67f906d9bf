#!/usr/bin/env bash
# Three pools share 10,000 jobs over a cluster, while bridges, a daemon and a server are killed.
# shellcheck source=tests/bridge/lib.sh
. "$BUFPOOL_SRCDIR/tests/bridge/lib.sh"

n_jobs=10000
for node in 1 2 3; do start_cluster_node "$node"; done
url=$url,nats://$address:14222,nats://$address:14223
declare -A routes=([a]='--send-channel submit --as jobs --recv-channel jobs
		--send-channel submit-large --as large'
	[b]='--recv-channel jobs --recv-channel large' [c]='--recv-channel jobs')

start_bridge_of() {
	# shellcheck disable=SC2086 # the routes are several words
	start_bridge "bridge-$1" "$1" ${routes[$1]}
}

n_done() {
	sort -u "$tmp"/done-* | wc -l
}

is_done() {
	(($(n_done) >= $1))
}

# A job above this number shows that its sender has connected, and so can outlast the daemon.
has_passed() {
	awk -v last="$1" '$1 > last { found = 1 } END { exit !found }' "$tmp"/done-*
}

for pool in a b c; do
	start_pool "$pool" --backing-file "$tmp/$pool.region"
	start_bridge_of "$pool"
	spawn bufpool --socket "$tmp/$pool.socket" recv jobs >"$tmp/done-$pool"
done
for pool in a b c; do await_log "bridge-$pool" 'receiving from the work queue'; done
await_log bridge-a 'channel submit-large: sending'

# Each tenth of the jobs is under way when something is killed.
batch=$((n_jobs / 10))
victims=(bridge-a bridge-b a bridge-c leader bridge-a b bridge-b bridge-c bridge-a)
for step in "${!victims[@]}"; do
	victim=${victims[step]}
	seq $((step * batch + 1)) $(((step + 1) * batch)) >"$tmp/batch$step"
	spawn bufpool --socket "$tmp/a.socket" send --lines submit "$tmp/batch$step"
	eventually has_passed $((step * batch))

	if [[ $victim == leader ]]; then
		victim=$(grep -H 'new stream leader' "$tmp"/nats?.log | sort -k 2,3 | tail -n 1 |
			sed 's/\.log:.*//; s#.*/##')
		finish "$victim" KILL
		continue
	fi
	finish "$victim" KILL
	if [[ $victim == bridge-* ]]; then
		start_bridge_of "${victim#bridge-}"
	else
		start_pool "$victim" --backing-file "$tmp/$victim.region"
	fi
done

eventually is_done "$n_jobs"
sort -nu "$tmp"/done-* | cmp - <(seq "$n_jobs") || fail "other jobs arrived than were sent"

# A job in pieces crosses too, with one server still down.
head -c 5000000 /dev/urandom >"$tmp/large"
on a send submit-large "$tmp/large"
on b recv large --count 1 --timeout 60s | cmp - "$tmp/large"

for pool in a b c; do
	[[ -s $tmp/done-$pool ]] || fail "the workers of pool $pool got no job"
	finish "bridge-$pool"
	on "$pool" check
done
echo "ok: $n_jobs jobs arrived, $(($(cat "$tmp"/done-* | wc -l) - n_jobs)) of them twice"
