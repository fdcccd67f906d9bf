# Read after a build's Makefile, this checks the installed programs' sources with $(CROSS_CC).
cross_sources = $(filter %.c,$(shm_sources) $(shm_daemon_sources) $(shm_audit_sources) \
	$(client_sources) $(daemon_sources) $(config_libconfig_la_SOURCES) \
	$(proto_libproto_la_SOURCES) $(tools_bufpool_SOURCES) $(bridge_bufpool_bridge_SOURCES))

# The compiler has its own C library. The other libraries' headers are this machine's.
cross_flags = $(DEFS) $(AM_CPPFLAGS) $(SYSTEMD_CFLAGS) $(INIH_CFLAGS) $(JANSSON_CFLAGS) \
	$(NCURSES_CFLAGS) $(NATS_CFLAGS) $(AM_CFLAGS) -Werror

cross: $(cross_sources:%=cross/%)

# -fsyntax-only would pass a built-in function or an instruction that the target lacks.
cross/%: $(BUILT_SOURCES)
	@$(CROSS_CC) -O0 -pipe -c -o /dev/null $(cross_flags) $(srcdir)/$*
