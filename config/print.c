/* The settings as --help describes them, and as a file. */
#include <inttypes.h>

#include "config/config.h"
#include "util/text.h"
#include "util/util.h"

static void print_option(FILE *out, const char *name, const char *value, const char *help)
{
	const int width = fprintf(out, "  --%s %s", name, value);

	fprintf(out, "%*s%s\n", BP_MAX(27 - width, 1), "", help);
}

void bp_config_print_options(FILE *out)
{
	for (size_t i = 0; i < BP_SETTINGS_COUNT; i++)
		print_option(out, bp_settings[i].name, bp_settings[i].value, bp_settings[i].help);
	print_option(out, "config", "FILE", "read settings from FILE; flags override them");
	print_option(out, "config-if-exists", "FILE", "the same, but FILE may be missing");
	print_option(out, "check-config", "", "print the settings in force, and exit");
	print_option(out, "help", "", "show this help");
	print_option(out, "version", "", "show the version");
}

/* Exact, in the largest unit that divides it. */
static void print_size(FILE *out, const char *key, uint64_t bytes)
{
	static const char *const units[] = { "", "K", "M", "G", "T" };
	size_t unit = 0;

	for (; bytes && bytes % 1024 == 0 && unit + 1 < BP_ARRAY_SIZE(units); unit++)
		bytes /= 1024;
	fprintf(out, "%s = %" PRIu64 "%s\n", key, bytes, units[unit]);
}

static void print_time(FILE *out, const char *key, uint64_t ms)
{
	if (ms == BP_CONFIG_NEVER_MS)
		fprintf(out, "%s = never\n", key);
	else if (ms % 1000 == 0)
		fprintf(out, "%s = %" PRIu64 "s\n", key, ms / 1000);
	else
		fprintf(out, "%s = %" PRIu64 "ms\n", key, ms);
}

static void print_path(FILE *out, const char *key, const char *path)
{
	char escaped[4 * PATH_MAX];

	fprintf(out, "%s = \"", key);
	for (const char *c = bp_text_escape(escaped, sizeof(escaped), path); *c; c++)
		fprintf(out, *c == '"' ? "\\x%02x" : "%c", *c);
	fputs("\"\n", out);
}

static void print_ids(FILE *out, const char *key, const uint32_t *ids, size_t n_ids)
{
	if (n_ids == 0)
		return;
	fprintf(out, "%s = %" PRIu32, key, ids[0]);
	for (size_t i = 1; i < n_ids; i++)
		fprintf(out, ", %" PRIu32, ids[i]);
	fputc('\n', out);
}

/* Only those that are set: some defaults follow from the pool's size, which a reload can change. */
static void print_cache(FILE *out, const struct bp_cache_settings *cache)
{
	if (cache->off)
		fputs("cache = no\n", out);
	if (cache->bin_buffers)
		fprintf(out, "cache-buffers = %" PRIu32 "\n", cache->bin_buffers);
	if (cache->bin_bytes)
		print_size(out, "cache-bytes", cache->bin_bytes);
	if (cache->largest_bytes)
		print_size(out, "cache-largest", cache->largest_bytes);
	if (cache->trim_interval == UINT32_MAX)
		fputs("cache-trim = never\n", out);
	else if (cache->trim_interval)
		fprintf(out, "cache-trim = %" PRIu32 "\n", cache->trim_interval);
}

const char *bp_config_policy_name(const struct bp_shape *shape)
{
	return shape->policy == BP_POLICY_PACKED ? "packed" : "buddy";
}

void bp_config_print(const struct bp_config *config, FILE *out)
{
	const struct bp_shape *shape = &config->shape;

	fputs("[pool]\n", out);
	print_size(out, "size", shape->budget_bytes);
	if (config->max_size_bytes)
		print_size(out, "max-size", config->max_size_bytes);
	fprintf(out, "arenas = %" PRIu32 "\n", shape->n_arenas);
	print_size(out, "page-size", shape->page_bytes);
	fprintf(out, "max-order = %" PRIu32 "\npolicy = %s\n", shape->max_order,
		bp_config_policy_name(shape));
	if (config->backing_file[0])
		print_path(out, "backing-file", config->backing_file);
	fprintf(out, "huge-pages = %s\nprefault = %s\n", config->huge_pages ? "yes" : "no",
		config->prefault ? "yes" : "no");
	if (!config->transparent_huge_pages)
		fputs("transparent-huge-pages = no\n", out);
	print_path(out, "socket", config->socket_path);
	fprintf(out, "socket-mode = %04o\n", config->socket_mode);
	print_ids(out, "socket-group", &config->socket_group, config->socket_group != (gid_t)-1);
	fprintf(out, "max-clients = %" PRIu32 "\n", config->max_clients);
	if (config->exit_when_unused)
		fputs("exit-when-unused = yes\n", out);
	print_ids(out, "allow-user", config->allow_users, config->n_allow_users);
	print_ids(out, "allow-group", config->allow_groups, config->n_allow_groups);
	if (config->quota_bytes)
		print_size(out, "quota", config->quota_bytes);
	else
		fputs("quota = none\n", out);
	print_time(out, "decay", config->decay_ms);
	print_cache(out, &config->cache);
}
