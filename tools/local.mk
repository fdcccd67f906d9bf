bin_PROGRAMS += tools/bufpool
tools_bufpool_SOURCES = \
	tools/inspect/snapshot.c tools/inspect/snapshot.h \
	tools/inspect/check.c \
	tools/cli/cli.c tools/cli/cli.h \
	tools/cli/connect.c \
	tools/doctor/doctor.c tools/doctor/doctor.h tools/doctor/socket.c \
	tools/inspect/inspect.c \
	tools/cli/json.c tools/cli/json.h \
	tools/inspect/leaks.c \
	tools/main.c \
	tools/manage/names.c \
	tools/cli/pool-options.c tools/cli/pool-options.h \
	tools/run/replay.c \
	tools/run/run.c \
	tools/inspect/stat.c tools/inspect/stat.h tools/inspect/stat-json.c tools/inspect/stat-prometheus.c \
	tools/run/supervisor.c tools/run/supervisor.h \
	tools/inspect/top.c tools/inspect/top.h tools/inspect/top-draw.c \
	tools/manage/trim.c
tools_bufpool_CPPFLAGS = $(AM_CPPFLAGS) $(JANSSON_CFLAGS) $(NCURSES_CFLAGS)
tools_bufpool_LDADD = config/libconfig.la util/libtext.la client/libinternal.la \
	$(JANSSON_LIBS) $(NCURSES_LIBS) $(URING_LIBS)

# These add to tools_bufpool_SOURCES.
include tools/transfer/local.mk
include tools/bench/local.mk

dist_man_MANS += man/bufpool.1 man/bufpool.conf.5

# bash-completion loads the file that has the command's name.
completiondir = $(datadir)/bash-completion/completions
completion_DATA = tools/completions/bufpool tools/completions/bufpoold
EXTRA_DIST += tools/cli/completion.bash
CLEANFILES += $(completion_DATA)

$(completion_DATA): tools/cli/completion.bash
	$(AM_V_GEN)$(MKDIR_P) $(@D) && cp -f $(srcdir)/tools/cli/completion.bash $@
