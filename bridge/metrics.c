#include "bridge/metrics.h"

#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <sys/stat.h>

static const struct {
	const char *name, *help;
	size_t offset;
} totals[] = {
	{ "messages", "Messages that a route has carried",
	  offsetof(struct bridge_counters, n_messages) },
	{ "replies", "Replies that a route has carried back",
	  offsetof(struct bridge_counters, n_replies) },
	{ "dead_letters", "Jobs that a route has moved to the dead letters",
	  offsetof(struct bridge_counters, n_dead_letters) },
};

const char *bridge_drop_name(enum bridge_drop cause)
{
	static const char *const names[BRIDGE_DROP_CAUSES] = {
		[BRIDGE_DROP_SLOW_LINK] = "slow_link",
		[BRIDGE_DROP_MISSED] = "missed",
		[BRIDGE_DROP_NO_ROOM] = "no_room",
		[BRIDGE_DROP_REFUSED] = "refused",
		[BRIDGE_DROP_DEAD_LETTERS_FULL] = "dead_letters_full",
		[BRIDGE_DROP_NO_CALLER] = "no_caller",
	};

	return names[cause];
}

static void declare(FILE *file, const char *name, const char *help)
{
	(void)fprintf(
		file,
		"# HELP bufpool_bridge_%s_total %s.\n# TYPE bufpool_bridge_%s_total counter\n",
		name, help, name);
}

static void print_label(FILE *file, const char *key, const char *text)
{
	(void)fprintf(file, ",%s=\"", key);
	for (const char *c = BP_TEXT(text); *c; c++)
		(void)fprintf(file, *c == '"' || *c == '\\' ? "\\%c" : "%c", *c);
	(void)fputc('"', file);
}

static void print_sample(FILE *file, const char *name, const struct bridge_route_options *route,
			 const char *cause, uint64_t value)
{
	static const char *const directions[] = {
		[BRIDGE_SEND_CHANNEL] = "send-channel",
		[BRIDGE_RECV_CHANNEL] = "recv-channel",
		[BRIDGE_SEND_TOPIC] = "send-topic",
		[BRIDGE_RECV_TOPIC] = "recv-topic",
	};

	(void)fprintf(file, "bufpool_bridge_%s_total{route=\"%s\"", name,
		      directions[route->direction]);
	print_label(file, "name", route->name);
	print_label(file, "as", route->remote_name);
	if (cause)
		print_label(file, "cause", cause);
	(void)fprintf(file, "} %" PRIu64 "\n", value);
}

static void print(FILE *file, const struct bridge_options *options,
		  const struct bridge_counters *counters)
{
	for (size_t i = 0; i < BP_ARRAY_SIZE(totals); i++) {
		declare(file, totals[i].name, totals[i].help);
		for (size_t j = 0; j < options->n_routes; j++)
			print_sample(file, totals[i].name, &options->routes[j], NULL,
				     *(const _Atomic uint64_t *)((const char *)&counters[j] +
								 totals[i].offset));
	}
	declare(file, "dropped", "Messages that a route has dropped");
	for (size_t j = 0; j < options->n_routes; j++)
		for (unsigned cause = 0; cause < BRIDGE_DROP_CAUSES; cause++)
			print_sample(file, "dropped", &options->routes[j], bridge_drop_name(cause),
				     counters[j].drops[cause].n);
}

int bridge_metrics_write(const struct bridge_options *options,
			 const struct bridge_counters *counters)
{
	char draft[PATH_MAX];
	struct stat old;

	/* Renaming would replace a device, or a link such as /dev/stdout. */
	if (lstat(options->metrics_file, &old) == 0 && !S_ISREG(old.st_mode))
		return S_ISDIR(old.st_mode) ? -EISDIR : -EEXIST;
	if (snprintf(draft, sizeof(draft), "%s.XXXXXX", options->metrics_file) >= PATH_MAX)
		return -ENAMETOOLONG;

	const int fd = mkostemp(draft, O_CLOEXEC);
	if (fd < 0)
		return bp_errno();

	FILE *file = fdopen(fd, "w");
	/* The collector runs as another user. */
	int r = file && fchmod(fd, 0644) == 0 ? 0 : bp_errno();
	if (r == 0)
		print(file, options, counters);
	if ((file ? fclose(file) : close(fd)) != 0 && r == 0)
		r = bp_errno();
	if (r == 0 && rename(draft, options->metrics_file) < 0)
		r = bp_errno();
	if (r < 0)
		unlink(draft);
	return r;
}
