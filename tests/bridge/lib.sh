# shellcheck shell=bash
# NATS servers, pools and bridges for one test. Each has a name, and its log is $tmp/NAME.log.
# shellcheck source=tests/harness/lib.sh
. "$BUFPOOL_SRCDIR/tests/harness/lib.sh"

PATH=$BUFPOOL_BUILDDIR/bridge:$PATH
declare -A pids

# A cluster's ports must be known beforehand, so each test has a loopback address of its own.
address=127.$((1 + ($$ >> 16))).$((($$ >> 8) & 255)).$(($$ & 255))
url=nats://$address:14221

# launch NAME COMMAND...
launch() {
	spawn "${@:2}" >"$tmp/$1.log" 2>&1
	pids[$1]=$spawned_pid
}

# finish NAME [SIGNAL]: after TERM, the default, it must exit with 0.
finish() {
	local status=0
	kill -s "${2:-TERM}" "${pids[$1]}" || fail "$1 had ended by itself: $(<"$tmp/$1.log")"
	wait "${pids[$1]}" 2>/dev/null || status=$?
	[[ ${2-} || $status == 0 ]] || fail "$1 exited with $status: $(<"$tmp/$1.log")"
}

# await_log NAME TEXT
await_log() {
	(eventually grep -qF -- "$2" "$tmp/$1.log") || fail "the log of $1: $(<"$tmp/$1.log")"
}

# start_server NUMBER [SETTING...]: nats1 listens at $url, and the others on the next ports.
start_server() {
	printf '%s\n' "server_name: nats$1" "listen: $address:1422$1" \
		"jetstream { store_dir: \"$tmp/store$1\" }" "${@:2}" >"$tmp/nats$1.conf"
	launch "nats$1" nats-server --config "$tmp/nats$1.conf"
	await_log "nats$1" 'Server is ready'
}

# start_cluster_node NUMBER: one of three.
start_cluster_node() {
	start_server "$1" "cluster { name: test, listen: \"$address:1622$1\", routes: [
		\"nats://$address:16221\", \"nats://$address:16222\", \"nats://$address:16223\"] }"
}

# on POOL ARGUMENT...: runs bufpool there.
on() {
	bufpool --socket "$tmp/$1.socket" "${@:2}"
}

# messenger_on POOL [VERB OPERAND]...: runs tests/tools/messenger there.
messenger_on() {
	BUFPOOL_SOCKET=$tmp/$1.socket "$BUFPOOL_BUILDDIR/tests/tools/messenger" "${@:2}"
}

# start_pool NAME [OPTION...]
start_pool() {
	launch "$1" bufpoold --socket "$tmp/$1.socket" --size 64M --max-order 8 "${@:2}"
	await_log "$1" serving
}

# start_bridge NAME POOL OPTION...
start_bridge() {
	launch "$1" bufpool-bridge --socket "$tmp/$2.socket" --server "$url" "${@:3}"
}

# start_relay NUMBER MBIT: a slow link to nats1. Leaves its URL in $slow_url.
# shellcheck disable=SC2034 # the cases read it
start_relay() {
	launch "relay$1" python3 "$BUFPOOL_SRCDIR/tests/bridge/relay.py" "$address" "1522$1" 14221 "$2"
	await_log "relay$1" relaying
	slow_url=nats://$address:1522$1
}

# start_messenger NAME POOL [VERB OPERAND]...
start_messenger() {
	BUFPOOL_SOCKET=$tmp/$2.socket launch "$1" "$BUFPOOL_BUILDDIR/tests/tools/messenger" "${@:3}"
}

# metric BRIDGE PATTERN: the sum of those samples, for a bridge with --metrics $tmp/BRIDGE.prom.
metric() {
	awk -v pattern="$2" '!/^#/ && $0 ~ pattern { n += $NF } END { print n + 0 }' "$tmp/$1.prom"
}

# metric_is BRIDGE PATTERN N
metric_is() {
	(($(metric "$1" "$2") == $3))
}

# jetstream REQUEST [JSON]: prints the answer of nats1's JetStream.
jetstream() (
	local body=${2-}
	client_connect 'SUB answer 1'
	client_say "PUB \$JS.API.$1 answer ${#body}" "$body"
	until client_read && [[ $line == MSG* ]]; do :; done
	client_read
	echo "$line"
)

# stream_has KIND NAME TEST: whether the number of messages in that stream passes jq's test.
stream_has() {
	jetstream "STREAM.INFO.bufpool+$1+$2" | jq -e ".state.messages | . != null and . $3" >/dev/null
}

# await_empty_streams NAME
await_empty_streams() {
	for kind in channel channel-first channel-pieces; do
		eventually stream_has "$kind" "$1" '== 0'
	done
}

# has POOL FILTER: whether jq finds this true of the pool's figures.
has() {
	on "$1" stat --json | jq -e "$2" >/dev/null
}

# has_lines FILE N
has_lines() {
	(($(wc -l <"$1") >= $2))
}

# The plain client speaks the protocol by hand, on descriptor 7.
client_connect() {
	exec 7<>"/dev/tcp/$address/14221"
	client_say 'CONNECT {"verbose":false,"headers":true}' "$@" PING
	until client_read && [[ $line == PONG ]]; do :; done
}

client_say() {
	printf '%s\r\n' "$@" >&7
}

# Leaves the next line in $line.
client_read() {
	IFS= read -r -t 30 line <&7 || fail "the server sent nothing more"
	line=${line%$'\r'}
	if [[ $line == PING ]]; then
		client_say PONG
		client_read
	fi
}

# Leaves the next message, which has headers and one line of payload, in $subject, $headers and
# $payload.
# shellcheck disable=SC2034 # the cases read them
client_receive() {
	until client_read && [[ $line == HMSG* ]]; do :; done
	read -r _ subject _ <<<"$line"
	headers=
	while client_read && [[ $line ]]; do headers+="$line;"; done
	client_read
	payload=$line
}
