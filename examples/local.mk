noinst_PROGRAMS += examples/pipeline examples/shout
examples_pipeline_SOURCES = examples/checksum.h examples/example.h examples/pipeline.c
examples_pipeline_LDADD = client/libbufpool-client.la
examples_shout_SOURCES = examples/example.h examples/shout.c
examples_shout_LDADD = client/libbufpool-client.la
