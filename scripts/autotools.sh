# shellcheck shell=bash disable=SC2154,SC2034 # variables are shared with the sourcing script
# Out-of-tree builds. Once a folder is configured, Automake's own rules keep it up to date.

bootstrap() {
	need_packages build
	[[ -x $root/configure && -f $root/Makefile.in && -f $root/build-aux/ltmain.sh ]] && return
	say "bootstrapping"
	mkdir -p "$root/build" "$root/m4"
	quietly "$root/build/autoreconf.log" autoreconf -fi "$root"
}

# configure_in FOLDER [OPTION...]: does nothing if FOLDER is configured already.
configure_in() {
	local folder=$root/$1
	shift
	bootstrap
	[[ -f $folder/Makefile ]] && return
	say "configuring ${folder#"$root"/}/"
	mkdir -p "$folder"
	quietly "$folder/configure.log" env -C "$folder" ../configure "$@"
}

# make_in FOLDER [TARGET...]
make_in() {
	local folder=$root/$1
	shift
	make -s --no-print-directory -C "$folder" -j "$jobs" LIBTOOLFLAGS=--silent "$@"
}

configure_default() {
	local options
	read -ra options <<<"${BUFPOOL_CONFIGURE_FLAGS-}"
	configure_in build "${options[@]}"
}

build_default() {
	configure_default
	say "building in build/"
	make_in build >&2
}

# As build_default, with the plug-in, even if build/ was configured before GStreamer was installed.
build_with_gstreamer() {
	need_packages build gstreamer
	configure_default
	grep -q '^gstplugindir' "$root/build/Makefile" ||
		quietly "$root/build/configure.log" env -C "$root/build" ./config.status --recheck
	build_default
	grep -q '^gstplugindir' "$root/build/Makefile" ||
		die "build/ was configured without GStreamer; remove it, and run this again"
}

# Makes the release tarball and names it in $tarball.
make_tarball() {
	configure_default
	quietly "$root/build/dist.log" make_in build dist
	tarball=$root/build/bufpool-$(package_version).tar.gz
}

package_version() {
	sed -n 's/^PACKAGE_VERSION = //p' "$root/build/Makefile"
}
