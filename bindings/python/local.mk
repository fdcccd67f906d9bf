# What the wheel takes from this build; backend/bufpool_build.py does the rest.
noinst_PROGRAMS += bindings/python/bufpool-supervisor
bindings_python_bufpool_supervisor_SOURCES = bindings/python/supervisor.c
bindings_python_bufpool_supervisor_LDADD = client/libinternal.la $(URING_LIBS)

.PHONY: python-parts
python-parts: $(BUILT_SOURCES)
	$(MAKE) $(AM_MAKEFLAGS) client/libbufpool-client.la daemon/bufpoold tools/bufpool \
		bindings/python/bufpool-supervisor

EXTRA_DIST += \
	pyproject.toml \
	bindings/python/pyproject.toml \
	bindings/python/setup.py \
	bindings/python/backend/bufpool_build.py \
	bindings/python/ext \
	bindings/python/src/bufpool/py.typed \
	$(wildcard $(srcdir)/bindings/python/src/bufpool/*.py*) \
	$(wildcard $(srcdir)/bindings/python/tests/*.py) \
	$(wildcard $(srcdir)/examples/python/*.py)
