# What the wheel takes from this build; backend/bufpool_build.py does the rest.
.PHONY: python-parts
python-parts: $(BUILT_SOURCES)
	$(MAKE) $(AM_MAKEFLAGS) client/libbufpool-client.la daemon/bufpoold

EXTRA_DIST += \
	pyproject.toml \
	bindings/python/pyproject.toml \
	bindings/python/backend/bufpool_build.py \
	bindings/python/ext \
	bindings/python/src/bufpool/py.typed \
	$(wildcard $(srcdir)/bindings/python/src/bufpool/*.py*) \
	$(wildcard $(srcdir)/bindings/python/tests/*.py) \
	$(wildcard $(srcdir)/examples/python/*.py)
