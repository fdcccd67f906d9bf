recording_generated = tools/record/recording.pb-c.c tools/record/recording.pb-c.h

tools_bufpool_SOURCES += \
	tools/record/format.h \
	tools/record/play.c \
	tools/record/record.c
nodist_tools_bufpool_SOURCES += $(recording_generated)

$(tools_bufpool_OBJECTS): $(recording_generated)

BUILT_SOURCES += $(recording_generated)
CLEANFILES += $(recording_generated)
EXTRA_DIST += tools/record/recording.proto
