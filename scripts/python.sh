# shellcheck shell=bash disable=SC2154 # common.sh sets $root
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

# Into build/venv/, which also sees the system's modules.
install_wheel() {
	make_wheel
	"$python" -m venv --clear --without-pip --system-site-packages "$root/build/venv"
	quietly "$root/build/pip.log" "$root/build/venv/bin/python" -m pip install --no-index \
		--ignore-installed "$wheel"
}
