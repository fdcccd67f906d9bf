#!/usr/bin/env bash
# Holes, reused huge buffers and resizing, with old clients and daemons.
# shellcheck source=tests/compat/lib.sh
. "$BUFPOOL_SRCDIR/tests/compat/lib.sh"

cd "$tmp"
build_old old "$BUFPOOL_SRCDIR/tests/compat/memory.c"
build_new new "$BUFPOOL_SRCDIR/tests/compat/memory.c"

# resize MIB
resize() {
	echo "size = $1M" >pool.conf
	kill -HUP "$daemon_pid"
	eventually grep -q "the size changes from .* to $1 MiB" "$daemon_log"
}

for policy in buddy packed; do
	options=(--policy "$policy" --max-order 10 --arenas 2 --decay 1h)
	: >"$daemon_log"

	# An old client gets the good of holes: a chunk, a huge buffer and the whole budget again.
	start_daemon "${options[@]}" --size 64M
	./old fill 64 thin 1 zeroed 8 zeroed 40 trim 16 fill 64 thin 1 trim 16 fill 64 thin 0

	# It never gets the bytes of a huge buffer that was released, and what it releases is reused.
	./new zeroed 20
	./old zeroed 20 zeroed 20 zeroed 20
	./new zeroed 20

	# Its ring's windows stay right, also over holes that were there before it.
	./old fill 64 thin 1 trim 16 read 1 fill 64 read 64 thin 1 read 1 fill 64 read 32 thin 0
	bufpool check
	stop_daemon

	# It keeps to the size in force, and to its buffers, as that changes.
	echo 'size = 32M' >pool.conf
	start_daemon "${options[@]}" --config pool.conf --max-size 64M
	spawn ./old fill 32 pause 1 fill 64 thin 1 pause 2 trim 16 fill 16 thin 0
	client=$spawned_pid
	eventually test -e pause-1
	resize 64
	rm pause-1
	eventually test -e pause-2
	resize 16
	rm pause-2
	wait "$client"
	bufpool check
	stop_daemon

	# Holes survive a downgrade. A daemon of 0.1 gives them back to their arenas, and the next
	# upgrade makes them anew.
	options+=(--size 64M --backing-file "$policy.region")
	start_daemon "${options[@]}"
	./new fill 64 thin 8 trim 32 put 8 zeroed 20
	stop_daemon KILL
	with_old start_daemon "${options[@]}"
	./old get 8 fill 64 thin 0
	with_old bufpool check
	stop_daemon KILL
	start_daemon "${options[@]}"
	./new get 8 trim 32 fill 64 thin 0 zeroed 20
	bufpool check
	stop_daemon
done
