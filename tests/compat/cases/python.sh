#!/usr/bin/env bash
# The old wheel and the new one in the same queues, with each as the parent, under each daemon.
# shellcheck source=tests/compat/lib.sh
. "$BUFPOOL_SRCDIR/tests/compat/lib.sh"

# unpack_wheel SOURCE BUILD FOLDER
unpack_wheel() {
	local wheel
	mkdir "$3"
	wheel=$("$BUFPOOL_PYTHON" -B "$1/bindings/python/backend/bufpool_build.py" "$2" "$3")
	"$BUFPOOL_PYTHON" -m zipfile --extract "$wheel" "$3"
	chmod +x "$3/bufpool/bin/bufpoold"
}

# exchange PARENTS_WHEEL CHILDS_WHEEL
exchange() {
	PYTHONPATH=$tmp/$1 "$BUFPOOL_PYTHON" "$BUFPOOL_SRCDIR/tests/compat/wheels.py" "$tmp/$1" "$tmp/$2"
}

unpack_wheel "$BUFPOOL_OLD" "$BUFPOOL_OLD/build" "$tmp/old"
unpack_wheel "$BUFPOOL_SRCDIR" "$BUFPOOL_BUILDDIR" "$tmp/new"

# Without a socket, the parent starts a private pool with the daemon of its own wheel.
BUFPOOL_SOCKET='' BUFPOOL_PRIVATE_SIZE=256M exchange old new
BUFPOOL_SOCKET='' BUFPOOL_PRIVATE_SIZE=256M exchange new old

start_daemon --size 256M
exchange old new
bufpool check
stop_daemon TERM
with_old start_daemon --size 256M
exchange new old
bufpool check
