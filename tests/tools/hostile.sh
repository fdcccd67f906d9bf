#!/bin/bash
# Names and commands full of quotes, escapes and invalid UTF-8 stay text in every output.
# shellcheck source=tests/tools/lib.sh
source "$BUFPOOL_SRCDIR/tests/tools/lib.sh"

command=$'a"\\\n\e[2J%s\xff'
shown_command='a"\\x0a\x1b[2J%s\xff'
valid=$'q"b\\n\nesc\e]0;t\a\xc2\x9b\xe2\x80\xae{é}%n'
shown_valid='q"b\n\x0aesc\x1b]0;t\x07\xc2\x9b\xe2\x80\xae{é}%n'
longest=$(printf '\xfe%.0s' {1..255})

is_plain() {
	! LC_ALL=C grep -aqP '[\x00-\x1f\x7f\xfe\xff]|\xc2\x9b|\xe2\x80\xae' <<<"$1" ||
		fail "not plain text: $1"
}

# prints TEXT ARGUMENT...
prints() {
	expect 0 bufpool "${@:2}"
	is_plain "$out"
	assert_contains "$out" "$1"
}

# A decay would punch out the free half of a chunk, which the map of top then shows as full.
start_daemon --size 32M --arenas 2 --decay 1h
BUFPOOL_LEAKS=full hold "$command" alloc 100 name "$valid" name "$longest" name -dash \
	send "$valid" send $'\xff' send '\xff'

prints "$shown_command" stat
assert_contains "$out" "$shown_valid"
prints "$shown_command" inspect "${handles[0]}"
assert_contains "$out" "channel $shown_valid"
prints "$shown_command" leaks
prints '' ls
assert_equal "$out" "-dash"$'\n'"$shown_valid"$'\n'"$(printf '\\xfe%.0s' {1..255})"
prints '' ls --channels
assert_equal "$out" '\x5cxff'$'\n'"$shown_valid"$'\n''\xff'

expect 0 bufpool ls --json
if have jq; then
	assert_equal "$(jq -r '.[1].name' <<<"$out")" "$valid"
	json_is '[.[0].name_hex, .[2].name_hex[:4], (.[2].name_hex | length)]' '["2d64617368","fefe",510]'
	expect 0 bufpool ls --json --channels
	json_is '[.[0], .[2]] | map([.name_hex, .depth])' '[["5c786666",1],["ff",1]]'
	json_is '[.[0].name, .[2].name]' '["\\x5cxff","\\xff"]'
fi
bufpool ls -0 | cmp - <(printf '%s\0' -dash "$valid" "$longest")
bufpool ls --channels --null | cmp - <(printf '%s\0' '\xff' "$valid" $'\xff')
refuses 2 "either --json or --null" ls -0 --json
refuses 2 "--socket needs a value" ls --socket --long

prints '"sites"' leaks --json
prints '"clients"' stat --json
if have jq; then
	assert_equal "$(jq -r '.names[1].name' <<<"$out")" "$valid"
	assert_equal "$(jq -r '.clients[0].command' <<<"$out")" "$shown_command"
fi

prints 'command="a\"\\\\x0a\\x1b[2J%s\\xff"' stat --prometheus
assert_equal "$(grep -v '^#' <<<"$out" | sed 's/ [0-9]*$//' | sort | uniq -d)" ""
if have promtool; then
	promtool check metrics <<<"$out"
fi

if have tmux; then
	on_screen() {
		out=$(terminal capture-pane -p)
		[[ $out == *"$1"* ]]
	}
	spawn tmux -u -S "$tmp/tmux" -f /dev/null -D
	eventually terminal start-server 2>/dev/null
	hold large alloc 8388608
	terminal new-session -d -x 80 -y 24 sh -c \
		"LC_ALL=C.UTF-8 bufpool top --interval 50ms; echo status \$?; read -r _"
	eventually on_screen "▄ █ full"
	eventually on_screen "$shown_command"
	shows "$(sed -n 8p <<<"$out")" " +8 MiB +1 .* $holder  large .*"
	assert_contains "$out" 'channel \xff'
	shows "$out" "allocations [1-9][0-9]* \([0-9]+/s\)  releases [0-9]+ .*"
	# The large buffer is half of the first chunk, which has the small ones too.
	eventually on_screen " ▅"
	for size in "1 1" "20 6" "200 50"; do
		terminal resize-window -x "${size% *}" -y "${size#* }"
	done
	eventually on_screen "channel $shown_valid"
	stop_daemon KILL
	eventually on_screen "NO DAEMON"
	terminal send-keys q
	eventually on_screen "status 0"
	start_daemon --size 32M
	hold "$command" alloc 100 name "$valid" name "$longest" name -dash
fi
refuses 1 "needs a terminal" top

expect 0 bufpool rm "$longest"
bufpool ls -0 | xargs -0 bufpool rm --
expect 0 bufpool ls --json
assert_equal "$out" "[]"
refuses 1 "no buffer is named '$shown_valid'" rm "$valid"

# Each of these is the escaped spelling of the one before. Other valid text stays exact.
for name in $'\xe9' '\xe9' '\x5cxe9' '\x5cx5cxe9' 'C:\xyz\x41' $'\n' '\x0a'; do
	bufpool put "$name" </dev/null
done
if have jq; then
	expect 0 bufpool ls --json
	json_is 'map(.name) | [(unique | length), .[:2]]' '[7,["\n","C:\\xyz\\x41"]]'
	expect 0 bufpool stat --json
	json_is '.names | map(.name) | [(unique | length), .[2]]' '[7,"\\x0a"]'
fi
assert_equal "$(bufpool ls | sort -u | wc -l)" 7
is_plain "$(<"$daemon_log")"
