#!/usr/bin/env bash
# Topics between pools that all send and receive, and with a plain NATS client.
# shellcheck source=tests/bridge/lib.sh
. "$BUFPOOL_SRCDIR/tests/bridge/lib.sh"

name='cam.* >%1'
escaped=bufpool.topic.cam%2E%2A%20%3E%251
start_server 1
start_pool a
start_pool b
start_bridge both a --send-topic "$name" --recv-topic "$name"
# Here the two directions are separate processes.
start_bridge out b --send-topic "$name"
start_bridge in b --recv-topic "$name"
await_log both "receiving from $escaped"
await_log in "receiving from $escaped"
await_log out connected

for pool in a b; do
	spawn bufpool --socket "$tmp/$pool.socket" sub "$name" >"$tmp/seen-$pool"
	eventually has "$pool" '.topics[0].subscribers | length == 2'
done
seq -f a%g 500 | on a pub --lines "$name"
seq -f b%g 500 | on b pub --lines "$name"
for pool in a b; do eventually has_lines "$tmp/seen-$pool" 1000; done

client_connect 'SUB bufpool.> 1'
printf 'from a pool' | on a pub --header $' 100%\r\nA: b ' "$name"
client_receive
assert_equal "$subject $payload" "$escaped from a pool"
assert_contains "$headers" 'Bufpool-Header: %20100%25%0D%0AA: b%20;'

# The name's wildcards match nothing. The last message shows that all before it have arrived.
client_say 'PUB bufpool.topic.cam.x 6' $'wrong\n' "PUB $escaped 0" '' "PUB $escaped 5" $' end\n'
for pool in a b; do
	eventually grep -q end "$tmp/seen-$pool"
	assert_equal "$(wc -l <"$tmp/seen-$pool") $(tail -n 1 "$tmp/seen-$pool")" '1001 from a pool end'
	grep '^a' "$tmp/seen-$pool" | cmp - <(seq -f a%g 500)
	grep '^b' "$tmp/seen-$pool" | cmp - <(seq -f b%g 500)
done

# A route makes a removed topic again before the next messages come, which it would lose.
on b rm --topics "$name"
await_log in 'it was removed; creating it again'
for bridge in both out in; do finish "$bridge"; done
