#!/bin/bash
# Options, help and errors of every command, with no daemon; and that the manual keeps up.
# shellcheck source=tests/tools/lib.sh
source "$BUFPOOL_SRCDIR/tests/tools/lib.sh"

expect 0 bufpool --version
version=$out
shows "$version" 'bufpool [0-9]+\.[0-9]+\.[0-9]+'
commands=$(completes '')
assert_contains "$commands" "check"
manual=$(cat "$BUFPOOL_SRCDIR"/man/bufpool*.[15])
manual=${manual//\\-/-}
settings=$(sed 's/\\-/-/g' "$BUFPOOL_SRCDIR/man/bufpool.conf.5")
for command in $commands; do
	expect 0 bufpool "$command" --help
	assert_contains "$out" "Usage: bufpool $command "
	assert_contains "$manual" ".SS \"bufpool $command"
	while read -r option _; do
		# The settings of a pool stand in bufpool.conf(5) without their dashes.
		[[ $option != --* || $settings == *"${option#--}"* && $command =~ ^(run|replay)$ ]] ||
			assert_contains "$manual" "$option"
	done <<<"$out"
	expect 0 bufpool --version "$command"
	assert_equal "$out" "$version"
	refuses 2 "bufpool $command: unknown option '--bogus'" "$command" --bogus
done

assert_equal "$(completes st)" stat
assert_equal "$(completes --socket stat le)" leaks
assert_equal "$(completes stat --p)" --prometheus
assert_equal "$(completes run --policy p)" packed

refuses 2 "expected a command"
refuses 2 "unknown command 'sta\\x1bt'" $'sta\et'
refuses 2 "unknown option '--json'" --json stat
refuses 2 "unknown option '--js'" stat --js
refuses 2 "--json takes no value" stat --json=1
refuses 2 "either --json or --prometheus" stat --json --prometheus
refuses 2 "--socket needs a value" stat --socket
refuses 2 "unexpected argument 'x'" stat x
refuses 2 "expected NAME" rm
refuses 2 "'0xg' is not a handle" inspect 0xg
refuses 2 "is not a handle" inspect 18446744073709551616
refuses 2 "'5' needs a unit" leaks --older-than 5
refuses 2 "from 50ms to 1h" top --interval 0
refuses 2 "--size: 'lots' is not a size" run --size lots -- true
expect_error 2 "--max-size: the size must hold one chunk" bufpoold --max-size 8M --check-config
echo 'socket-mode = 66' >doubtful.conf
for checker in bufpoold "bufpool run"; do
	# shellcheck disable=SC2086
	expect 0 $checker --config doubtful.conf --check-config
	assert_contains "$err" "warning: doubtful.conf:1: socket-mode: '66'"
	[[ $err != *warning:*warning:* ]] || fail "the warning is marked twice: $err"
done
echo "decay = '5 '" >doubtful.conf
expect 0 bufpoold --config doubtful.conf --check-config
assert_contains "$out" "decay = 5ms"
assert_contains "$err" "is read as milliseconds"
refuses 2 "expected a command to run" run --

for command in stat check ls trim top leaks "rm x" "inspect 1"; do
	# shellcheck disable=SC2086
	refuses 1 "cannot connect to $tmp/socket: there is no such socket" $command
done
refuses 1 "connect to $tmp/before:" --socket "$tmp/before" stat
refuses 1 "connect to $tmp/after:" rm x --socket="$tmp/after"
refuses 1 "too long" ls --socket "$tmp/$(printf %0200d 0)"
touch file
refuses 1 "no daemon is listening" ls --socket file

help_to_full_disk() {
	bufpool --help >/dev/full
}
expect 1 help_to_full_disk
assert_contains "$err" "cannot write to standard output: No space left"
