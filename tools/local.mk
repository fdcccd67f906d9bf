bin_PROGRAMS += tools/bufpool
tools_bufpool_SOURCES = \
	tools/census.c tools/census.h \
	tools/check.c \
	tools/cli.c tools/cli.h \
	tools/connect.c \
	tools/doctor.c tools/doctor.h tools/doctor_socket.c \
	tools/inspect.c \
	tools/json.c tools/json.h \
	tools/leaks.c \
	tools/main.c \
	tools/names.c \
	tools/pool_options.c tools/pool_options.h \
	tools/replay.c \
	tools/run.c \
	tools/stat.c tools/stat.h tools/stat_json.c tools/stat_prometheus.c \
	tools/supervisor.c tools/supervisor.h \
	tools/top.c tools/top.h tools/top_draw.c \
	tools/trim.c
tools_bufpool_CPPFLAGS = $(AM_CPPFLAGS) $(JANSSON_CFLAGS) $(NCURSES_CFLAGS)
tools_bufpool_LDADD = config/libconfig.la util/libtext.la client/libinternal.la \
	$(JANSSON_LIBS) $(NCURSES_LIBS) $(URING_LIBS)

# These add to tools_bufpool_SOURCES.
include tools/transfer.mk
include tools/bench.mk

dist_man_MANS += man/bufpool.1 man/bufpool.conf.5

# bash-completion loads the file that has the command's name.
completiondir = $(datadir)/bash-completion/completions
completion_DATA = tools/completions/bufpool tools/completions/bufpoold
EXTRA_DIST += tools/completion.bash
CLEANFILES += $(completion_DATA)

$(completion_DATA): tools/completion.bash
	$(AM_V_GEN)$(MKDIR_P) $(@D) && cp -f $(srcdir)/tools/completion.bash $@
