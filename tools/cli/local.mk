tools_bufpool_SOURCES += \
	tools/cli/array.h \
	tools/cli/blocking.c tools/cli/blocking.h \
	tools/cli/body.c tools/cli/body.h \
	tools/cli/cli.c tools/cli/cli.h \
	tools/cli/connect.c \
	tools/cli/json.c tools/cli/json.h \
	tools/cli/progress.c tools/cli/progress.h
