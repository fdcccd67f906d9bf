noinst_LTLIBRARIES += shm/libshm.la
shm_libshm_la_SOURCES = shm/shape.c shm/shape.h
