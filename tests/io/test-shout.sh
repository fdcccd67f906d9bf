#!/bin/bash
# The TCP service answers socat correctly while its workers are killed.
# shellcheck source=tests/harness/lib.sh
. "${BUFPOOL_SRCDIR:-$(dirname "$0")/../..}/tests/harness/lib.sh"

command -v socat >/dev/null || skip "socat is not installed"
log=$tmp/shout.log
start_daemon --size 16M
spawn "$BUFPOOL_BUILDDIR/examples/shout" 0 >"$log" 2>&1
front=$spawned_pid

has_started() {
	(($(grep -c started "$log") == $1))
}

# The ids that the service has printed for workers that it has not yet buried.
workers() {
	awk '$3 == "started" { live[$2] } $3 == "died" { delete live[$2] }
	     END { for (pid in live) print pid }' "$log"
}

has_descriptors() {
	local all=("/proc/$front/fd/"*)
	((${#all[@]} == $1))
}

figure_is() {
	[[ $(bufpool stat --json | jq "$1") == "$2" ]]
}

eventually has_started 3
address=TCP:$(sed -n 's/^listening on //p' "$log")
n_started=3

# The front has no event loop but the ring's. Without io_uring, that one is an epoll set.
descriptors=$(readlink "/proc/$front/fd/"*)
assert_equal "$(grep -cE 'io_uring|eventpoll' <<<"$descriptors")" 1

assert_equal "$(echo 'hello, world' | socat -t 30 - "$address")" "HELLO, WORLD"

# More clients at once than it has places for, who hang up without reading to the end.
port=${address##*:}
sockets=()
for client in {1..300}; do
	exec {socket}<>"/dev/tcp/127.0.0.1/$port"
	printf 'client %s\nunread\n' "$client" >&"$socket"
	sockets+=("$socket")
done
for client in {1..300}; do
	socket=${sockets[client - 1]}
	read -r -t 30 answer <&"$socket"
	assert_equal "$answer" "CLIENT $client"
	exec {socket}>&-
done

# Each client sends until it is told to stop, so every kill falls among requests.
head -c 300000 /dev/urandom | base64 >"$tmp/text"
talk() {
	until [[ -e $tmp/stop ]]; do
		cat "$tmp/text"
	done | tee "$tmp/sent$1" | socat -t 30 - "$address" >"$tmp/answer$1"
}
clients=()
for client in 1 2 3; do
	talk "$client" &
	clients+=($!)
	eventually test -s "$tmp/answer$client"
done
for round in {1..10}; do
	mapfile -t victims < <(workers | head -n $((round % 3 + 1)))
	kill -s KILL "${victims[@]}"
	n_started=$((n_started + ${#victims[@]}))
	eventually has_started "$n_started"
done
touch "$tmp/stop"
for client in 1 2 3; do
	wait "${clients[client - 1]}"
	LC_ALL=C tr '[:lower:]' '[:upper:]' <"$tmp/sent$client" | cmp - "$tmp/answer$client"
done

# Only the 32 receive buffers stay, and after the end nothing does.
eventually figure_is .live_buffers 32
eventually has_descriptors "$(wc -l <<<"$descriptors")"
kill "$front"
wait "$front"
eventually figure_is .live_buffers 0
expect 0 bufpool check
