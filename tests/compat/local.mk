# The rest of this folder needs release 0.1, and is run by ./dev test-compat.
TESTS += tests/compat/test-library.sh
EXTRA_DIST += tests/compat
