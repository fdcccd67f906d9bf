EXTRA_DIST += util/kernel.h util/sized.h util/tsan.h util/hash.h util/util.h util/valgrind.h

noinst_LTLIBRARIES += util/libtext.la
util_libtext_la_SOURCES = util/text.c util/text.h
