# shellcheck shell=bash disable=SC2154 # proofs.sh, which lists these, sets the variables
# Proofs about the pool's memory that need a kernel of their own, or one with other settings.

# On Linux 6.1, with its default of no huge pages for shared memory, and inside the unit's sandbox.
transparent_huge_pages_work() {
	local faults
	grep -F '[never]' /sys/kernel/mm/transparent_hugepage/shmem_enabled
	pool transparent 'size = 128M'
	faults=$(/opt/pressure faults)
	echo "a new reader of 32 MiB took $faults faults" >&3
	((faults <= 64))
}

load_modules() {
	local module
	for module; do
		[[ -d /sys/module/$module ]] || /opt/pressure load "/opt/$module.ko"
	done
}

btrfs_is_refused_for_a_new_pool() {
	local status=0
	load_modules zstd_compress raid6_pq xor libcrc32c btrfs
	mount --mkdir -t btrfs /dev/nvme0n3 /mnt/btrfs
	cd /mnt/btrfs || return

	not bufpool run --size 32M --backing-file new -- true 2>/tmp/log
	grep 'new is on btrfs, which copies on write' /tmp/log
	[[ ! -e new ]]

	# A pool that is stored there already opens whole, with a warning.
	bufpool run --size 32M --backing-file /tmp/stored -- bufpool put sample /opt/sample
	cp --sparse=always /tmp/stored stored
	bufpool run --size 32M --backing-file stored -- bufpool get sample 2>/tmp/log | cmp - /opt/sample
	grep 'stored is on btrfs, which copies on write' /tmp/log
	rm stored /tmp/stored

	# The reason for the refusal: nothing that a daemon can do to its file prevents SIGBUS.
	/opt/pressure rewrite reserved || status=$?
	[[ $(kill -l "$status") == BUS ]]
	cd / && umount /mnt/btrfs
}

# XFS wants free blocks for the whole range of an fallocate(), even if the file has them all.
pool_on_a_full_xfs_is_adopted() {
	load_modules libcrc32c xfs
	mount --mkdir -t xfs /dev/nvme0n4 /mnt/xfs
	cd /mnt/xfs || return
	bufpool run --size 32M --backing-file pool -- \
		sh -c 'bufpool put sample /opt/sample && bufpool get sample >/dev/null'
	cp --sparse=always --reflink=never pool copy

	fallocate --length $(($(stat --file-system --format '%a * %S' .) - 2 ** 20)) filler
	not dd if=/dev/zero of=rest bs=4k conv=fsync
	bufpool run --size 32M --backing-file pool -- bufpool get sample | cmp - /opt/sample

	# The copy has holes, so it really lacks room.
	not bufpool run --size 32M --backing-file copy -- true 2>/tmp/log
	grep 'No space left' /tmp/log
	cd / && umount /mnt/xfs
}

survives_without_memory() {
	local pid
	bufpool put sample /opt/sample
	pid=$(property MainPID)
	sysctl_set overcommit_memory 2

	# The daemon reads the setting whenever it is called on, as this reload does.
	systemctl reload "$service"
	timeout 120 /opt/pressure commit >&3
	[[ $(property MainPID) == "$pid" ]]
	named_is_whole
	bufpool check
}

sysctl_set() {
	echo "$2" >"/proc/sys/vm/$1"
}

# The first pool is running when the host turns strict, and the second starts afterwards.
strict_overcommit_raises_no_sigbus() {
	trap 'sysctl_set overcommit_memory 0' EXIT
	pool before 'size = 256M'
	survives_without_memory
	pool after 'size = 256M' 'policy = packed'
	survives_without_memory
}
