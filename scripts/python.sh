# shellcheck shell=bash disable=SC2154,SC2034 # variables are shared with the sourcing script
# The Python package's wheel, and an environment that has it installed.

# Another Python that comes first on $PATH would not see the modules of Debian's packages.
python=${BUFPOOL_PYTHON:-$(command -v /usr/bin/python3 || echo python3)}

# What pyproject.toml asks for, from PyPI. It is not tied to a version of Python.
wheel_tools=$unpacked/wheel-tools

need_wheel_tools() {
	local tools
	tools=$(sed -n 's/^requires = \[\(.*\)\]/\1/p' "$root/pyproject.toml" | tr -d '",')
	[[ -f $wheel_tools/packages && $(<"$wheel_tools/packages") == "$tools" ]] && return
	say "installing $tools in ${wheel_tools#"$root"/}/"
	rm -rf "$wheel_tools"
	mkdir -p "$wheel_tools"
	# shellcheck disable=SC2086 # a list of words
	quietly "$wheel_tools.log" "$python" -m pip install --target "$wheel_tools" $tools
	echo "$tools" >"$wheel_tools/packages"
}

# Debian's joblib is older than parallel_config, so this puts PyPI's in $joblib_site.
need_joblib() {
	local version=joblib==1.6.0
	joblib_site=$unpacked/$version
	[[ -d $joblib_site/joblib ]] && return
	mkdir -p "$unpacked"
	quietly "$joblib_site.log" "$python" -m pip install --target "$joblib_site" "$version"
}

# make_wheel [PYTHON FOLDER]: builds the wheel from the default build, and names it in $wheel.
make_wheel() {
	local folder=${2-build/wheel}
	need_packages build wheel
	need_wheel_tools
	configure_default
	rm -rf "${root:?}/$folder"
	mkdir "$root/$folder"
	say "building the wheel in $folder/"
	quietly "$root/$folder.log" env PYTHONPATH="$wheel_tools" PATH="$wheel_tools/bin:$PATH" \
		"${1-$python}" "$root/bindings/python/backend/bufpool_build.py" "$root/build" \
		"$root/$folder"
	wheel=$(echo "$root/$folder"/*.whl)
}

# As make_wheel, for conda-forge's newest free-threaded CPython, which it names in $conda_python.
make_free_threaded_wheel() {
	need_conda_python free-threaded python-freethreading numpy pip pytest
	make_wheel "$conda_python" build/wheel-free-threaded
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
