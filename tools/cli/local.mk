tools_bufpool_SOURCES += \
	tools/cli/array.h \
	tools/cli/blocking.c tools/cli/blocking.h \
	tools/cli/cause.c tools/cli/cause.h \
	tools/cli/child.c tools/cli/child.h \
	tools/cli/cli.c tools/cli/cli.h \
	tools/cli/connect.c \
	tools/cli/json.c tools/cli/json.h \
	tools/cli/pool-options.c tools/cli/pool-options.h \
	tools/cli/progress.c tools/cli/progress.h
