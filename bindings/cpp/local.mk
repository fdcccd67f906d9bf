include_HEADERS += bindings/cpp/bufpool.hpp

cmakedir = $(libdir)/cmake/bufpool
cmake_DATA = bindings/cpp/bufpool-config.cmake bindings/cpp/bufpool-config-version.cmake
CLEANFILES += $(cmake_DATA)
EXTRA_DIST += bindings/cpp/bufpool-config.cmake.in bindings/cpp/bufpool-config-version.cmake.in

# Made here and not by configure, which leaves the folders' variables unexpanded.
bindings/cpp/%.cmake: bindings/cpp/%.cmake.in Makefile
	$(AM_V_GEN)$(MKDIR_P) bindings/cpp && sed \
		-e "s|[@]INCLUDEDIR_FROM_LIBDIR@|$$(realpath -ms --relative-to='$(libdir)' '$(includedir)')|" \
		-e "s|[@]STATIC_LIBS@|$$(echo $(URING_LIBS) $(PROTOBUF_LIBS) -pthread | tr ' ' ';')|" \
		-e 's|[@]PACKAGE_VERSION@|$(PACKAGE_VERSION)|' $< >$@
EXTRA_DIST += bindings/cpp/.clang-format
