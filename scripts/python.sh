# shellcheck shell=bash disable=SC2154,SC2034 # variables are shared with the sourcing script
# The Python package's wheel, and an environment that has it installed.

# Another Python that comes first on $PATH would not see the modules of Debian's packages.
python=${BUFPOOL_PYTHON:-$(command -v /usr/bin/python3 || echo python3)}

# Builds the wheel from the default build, and names it in $wheel.
make_wheel() {
	need_packages build wheel
	configure_default
	rm -rf "$root/build/wheel"
	mkdir "$root/build/wheel"
	say "building the wheel in build/wheel/"
	wheel=$("$python" -B "$root/bindings/python/backend/bufpool_build.py" "$root/build" \
		"$root/build/wheel")
}

# install_wheel PYTHON FOLDER: installs $wheel in a new venv, which also sees PYTHON's own modules.
install_wheel() {
	"$1" -m venv --clear --without-pip --system-site-packages "$2"
	quietly "$2/pip.log" "$2/bin/python" -m pip install --no-index --ignore-installed "$wheel"
}

# need_conda_python NAME PACKAGE...: an environment from conda-forge, whose Python it names in
# $conda_python. It is made anew when the packages change.
need_conda_python() {
	local prefix=$unpacked/conda/envs/$1
	shift
	conda_python=$prefix/bin/python
	[[ -f $prefix/packages && $(<"$prefix/packages") == "$*" ]] && return
	command -v micromamba >/dev/null || die "micromamba is needed, to install $* from conda-forge"
	say "installing $* in ${prefix#"$root"/}/"
	rm -rf "$prefix"
	mkdir -p "$unpacked/conda"
	quietly "$unpacked/conda/log" micromamba create --yes --no-pyc --root-prefix "$unpacked/conda" \
		--prefix "$prefix" --override-channels --channel conda-forge "$@"
	echo "$*" >"$prefix/packages"
}
