# The workloads, by what they ask of a subject. bench/ builds them for the peers too.
bench_alloc_sources = \
	tools/bench/alloc.c \
	tools/bench/job.c tools/bench/job.h \
	tools/bench/numbers.h \
	tools/bench/subject.h \
	tools/bench/workloads.h
bench_sharing_sources = $(bench_alloc_sources) \
	tools/bench/latency.c \
	tools/bench/message.h \
	tools/bench/stream.c
bench_bufpool_sources = $(bench_sharing_sources) \
	tools/bench/read.c \
	tools/bench/subject_bufpool.h

tools_bufpool_SOURCES += tools/bench.c $(bench_bufpool_sources)
tools_bufpool_LDADD += -lm
dist_man_MANS += man/bufpool-bench.1

TESTS += tests/tools/bench.sh
EXTRA_DIST += tests/tools/bench.sh
