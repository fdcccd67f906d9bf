# A tarball carries everything that ./dev needs.
EXTRA_DIST += dev scripts LICENSE .clang-format .clang-tidy
