# shellcheck shell=bash
# What the tests of messaging on the command line share.
# shellcheck source=tests/tools/lib.sh
source "$BUFPOOL_SRCDIR/tests/tools/lib.sh"
have jq || skip "every check here reads JSON"

# shellcheck disable=SC2034 # the tests run it
messenger=$BUFPOOL_BUILDDIR/tests/tools/messenger

# figure NAME FILTER: applies jq to a channel's or a topic's object.
figure() {
	bufpool stat --json | jq -c --arg name "$1" ".channels + .topics | .[] | select(.name == \$name) | $2"
}

# has NAME FILTER EXPECTED
has() {
	[[ $(figure "$1" "$2") == "$3" ]]
}

assert_figure() {
	assert_equal "$(figure "$1" "$2")" "$3"
}

# ends_with STATUS PID: waits for a process that spawn started.
ends_with() {
	local status=0
	wait "$2" 2>/dev/null || status=$?
	assert_equal "$status" "$1"
}

has_ended() {
	[[ ! -e /proc/$1 ]] || grep -qs '^State:.*Z' "/proc/$1/status"
}

assert_nothing_is_left() {
	bufpool ls --channels -0 | xargs -0r bufpool rm --channels --
	bufpool ls --topics -0 | xargs -0r bufpool rm --topics --
	expect 0 bufpool stat --json
	json_is '[.live_buffers, .channels, .topics]' '[0,[],[]]'
	expect 0 bufpool check
}
