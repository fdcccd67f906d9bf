noinst_PROGRAMS += examples/pipeline examples/shout
examples_pipeline_SOURCES = examples/demo/checksum.h examples/demo/example.h examples/demo/pipeline.c
examples_pipeline_LDADD = client/libbufpool-client.la
examples_shout_SOURCES = examples/demo/example.h examples/demo/shout.c
examples_shout_LDADD = client/libbufpool-client.la
