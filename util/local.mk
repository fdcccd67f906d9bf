EXTRA_DIST += util/util.h
