tools_bufpool_SOURCES += \
	tools/inspect/inspect.c \
	tools/inspect/leaks.c \
	tools/inspect/snapshot.c tools/inspect/snapshot.h \
	tools/inspect/stat-json.c \
	tools/inspect/stat-metrics.c \
	tools/inspect/stat-prometheus.c \
	tools/inspect/stat.c tools/inspect/stat.h \
	tools/inspect/top-draw.c \
	tools/inspect/top.c tools/inspect/top.h \
	tools/inspect/traffic-table.c tools/inspect/traffic-table.h \
	tools/inspect/traffic.c tools/inspect/traffic.h
