# shellcheck shell=bash disable=SC2154,SC2034 # variables are shared with the sourcing script
# The test machine's kernel and disk, made from this host's own apt sources and kept between runs.
# Nothing of bufpool is on the disk: at boot, vm-test.service runs what a second disk brings.

# What the packages and the tests link against, and what the guest's scripts call.
guest_packages=(systemd systemd-sysv libcmocka0 libinih1 libjansson4 libnats3.4 libncursesw6
	libprotobuf-c-dev liburing-dev)

# Names the kernel in $kernel.
need_kernel() {
	local package
	kernel=$(compgen -G "$unpacked/boot/vmlinuz-*" | tail -n 1) && return
	package=$(apt-cache depends linux-image-cloud-amd64 | sed -n 's/^ *Depends: //p' | head -n 1)
	unpack_package "$package" 'boot/vmlinuz-*' || die "could not fetch linux-image-cloud-amd64"
	kernel=$(compgen -G "$unpacked/boot/vmlinuz-*")
}

# Names the disk in $disk. A change to its recipe makes a new one.
need_disk() {
	local unit=$root/tests/vm/vm-test.service sources=() file tree
	disk=$unpacked/root-$(cat "${BASH_SOURCE[0]}" "$unit" | cksum | cut -d ' ' -f 1).ext4
	[[ -f $disk ]] && return
	say "making the test machine's disk"
	rm -f "$unpacked"/root-*

	for file in /etc/apt/sources.list /etc/apt/sources.list.d/*.{list,sources}; do
		if grep -qs '^[^#]*debian' "$file"; then
			sources+=("$file")
		fi
	done
	# With no suite named, the essential packages are taken from all of the sources.
	as_root mmdebstrap --quiet --variant=essential --format=tar \
		--include="${guest_packages[*]}" '' - "${sources[@]}" >"$disk.tar"

	tree=$(mktemp -d "$unpacked/tree.XXXXXX")
	# shellcheck disable=SC2016 # the inner shell expands these
	fakeroot sh -ec 'tar -x -C "$1" -f "$2.tar" --exclude="./dev/*"
		install -m 644 "$3" "$1/etc/systemd/system/"
		/sbin/mke2fs -q -t ext4 -d "$1" "$2.new" 2G >/dev/null' sh "$tree" "$disk" "$unit"
	rm -rf "$tree" "$disk.tar"
	mv "$disk.new" "$disk"
}
