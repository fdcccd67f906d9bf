# shellcheck shell=bash disable=SC2154 # common.sh sets $root
# Finds and installs missing Debian packages, without ever starting a service.

# Programs taken out of packages that must not be installed.
unpacked=$root/build-cache
PATH=$PATH:$unpacked/usr/bin

has_apt() {
	command -v apt-get >/dev/null && command -v dpkg-query >/dev/null
}

as_root() {
	if ((EUID == 0)); then
		"$@"
	else
		command -v sudo >/dev/null && sudo "$@"
	fi
}

# The names in a list: one of scripts/packages/, or a path from the root. '#' starts a comment.
listed_packages() {
	local list
	for list; do
		[[ $list == */* ]] || list=scripts/packages/$list
		sed 's/#.*//' "$root/$list"
	done | xargs -r -n 1 | sort -u
}

# need_packages LIST...
need_packages() {
	local names installed missing
	names=$(listed_packages "$@")
	if ! has_apt; then
		say "no apt here; going on, but this needs what Debian calls: ${names//$'\n'/ }"
		return
	fi
	installed=$(dpkg-query -W -f '${db:Status-Status} ${Package}\n' | sed -n 's/^installed //p')
	mapfile -t missing < <(grep -vxFf <(echo "$installed") <<<"$names")
	((${#missing[@]})) || return 0

	say "installing ${missing[*]}"
	as_root apt-get -qq update >&2 || say "could not update the package lists"
	# With SYSTEMD_OFFLINE, systemctl ignores a package's requests to start its units.
	as_root env DEBIAN_FRONTEND=noninteractive SYSTEMD_OFFLINE=1 \
		apt-get -qq -y -o DPkg::Lock::Timeout=300 -o Dpkg::Use-Pty=0 \
		--no-install-recommends install "${missing[@]}" >/dev/null ||
		die "could not install them; as root, run: apt-get install ${missing[*]}"
}

# unpack_package PACKAGE PATTERN...: puts the matching files in $unpacked; installs nothing.
unpack_package() (
	local package=$1 download
	shift
	say "unpacking $* from $package"
	mkdir -p "$unpacked"
	download=$(mktemp -d "$unpacked/download.XXXXXX")
	trap 'rm -rf "$download"' EXIT
	cd "$download" || exit
	local fetch=(apt-get -qq -o APT::Sandbox::User=root download "$package")
	"${fetch[@]}" 2>/dev/null || { as_root apt-get -qq update && "${fetch[@]}"; } || exit
	dpkg-deb --fsys-tarfile ./*.deb | tar -x -C "$unpacked" --wildcards "${@/#/./}"
)

# promtool comes with the Prometheus server, whose package would enable itself as a service.
need_promtool() {
	command -v promtool >/dev/null && return
	has_apt && unpack_package prometheus usr/bin/promtool && return
	say "promtool (Debian: prometheus) is missing; the test that needs it cannot run"
}

# Installing nats-server would enable it as a service.
need_nats_server() {
	PATH=$PATH:$unpacked/usr/sbin
	command -v nats-server >/dev/null && return
	has_apt && unpack_package nats-server usr/sbin/nats-server && return
	say "nats-server (Debian: nats-server) is missing; whatever needs it will fail"
}

# Installing libdpdk-dev would bring 200 packages of drivers; the benchmark needs seven archives.
need_dpdk() {
	[[ -s $unpacked/dpdk-version ]] && return
	if has_apt && unpack_package libdpdk-dev 'usr/include/*' \
		usr/lib/\*/librte_{eal,kvargs,mbuf,mempool,mempool_ring,ring,telemetry}.a; then
		apt-cache show --no-all-versions libdpdk-dev |
			sed -n 's/^Version: \([0-9.]*\).*/\1/p' >"$unpacked/dpdk-version"
	else
		say "DPDK (Debian: libdpdk-dev) is missing; its measurements will fail"
	fi
}
