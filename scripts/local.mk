# A tarball carries everything that ./dev needs, and the manual.
EXTRA_DIST += dev scripts abi debian docs tests/install tests/old-headers tests/vm
EXTRA_DIST += LICENSE .clang-format .clang-tidy
