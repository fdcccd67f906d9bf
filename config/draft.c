#include "config/draft.h"

#include <ctype.h>
#include <inttypes.h>
#include <string.h>
#include <sys/stat.h>

#define DEFAULT_DECAY_MS 5000
#define SHOWN_BYTES 120 /* of a bad value, so that the cause behind it is never cut off */

void bp_draft_init(struct bp_draft *draft, struct bp_config *config, struct bp_config_error *error)
{
	*draft = (struct bp_draft){ .config = config, .error = error };
	*config = (struct bp_config){
		.transparent_huge_pages = true,
		.socket_path = BP_DEFAULT_SOCKET,
		.socket_group = (gid_t)-1,
		.max_clients = BP_CLIENTS_MAX,
		.decay_ms = DEFAULT_DECAY_MS,
	};
	bp_shape_init(&config->shape);
}

int bp_draft_find(const char *name)
{
	for (int i = 0; i < BP_SETTINGS_COUNT; i++) {
		const char *known = bp_settings[i].name;
		const char *c = name;

		for (; *c && *known == (*c == '_' ? '-' : tolower((unsigned char)*c)); c++)
			known++;
		if (!*c && !*known)
			return i;
	}
	return -ENOENT;
}

struct bp_config_error *bp_draft_warning(struct bp_draft *draft)
{
	struct bp_config *config = draft->config;

	config->n_warnings += config->n_warnings < BP_CONFIG_WARNINGS_MAX;
	return &config->warnings[config->n_warnings - 1];
}

/* Names the flag or the line that last set this setting, and its value if `text` is not NULL. */
static int describe(const struct bp_draft *draft, int index, const char *text, const char *fault,
		    struct bp_config_error *message)
{
	const char *name = bp_settings[index].name;
	char value[SHOWN_BYTES + sizeof("'...' ")] = "";

	if (text)
		snprintf(value, sizeof(value), "'%.*s%s' ", SHOWN_BYTES, text,
			 strlen(text) > SHOWN_BYTES ? "..." : "");
	if (draft->origins[index] == BP_DRAFT_FROM_FLAG)
		return bp_config_fail(message, true, "--%s: %s%s", name, value, fault);
	return bp_config_fail(message, false, "%s:%" PRIu64 ": %s: %s%s", draft->file_name,
			      draft->origins[index], name, value, fault);
}

static int blame(const struct bp_draft *draft, int index, const char *text, const char *fault)
{
	return describe(draft, index, text, fault, draft->error);
}

static void warn(struct bp_draft *draft, int index, const char *text, const char *doubt)
{
	describe(draft, index, text, doubt, bp_draft_warning(draft));
}

static int set_one(struct bp_draft *draft, int index, const char *text)
{
	if (!text || !*text)
		return blame(draft, index, NULL, "the value is missing");

	const char *fault = bp_settings[index].set(draft->config, text);
	if (fault)
		return blame(draft, index, text, fault);

	const char *doubt = bp_setting_doubt(&bp_settings[index], draft->config, text);
	if (doubt && draft->origins[index] == BP_DRAFT_FROM_FLAG)
		return blame(draft, index, text, doubt);
	if (doubt)
		warn(draft, index, text, doubt);
	return 0;
}

/* An empty list would admit everybody, so it is an error like any other missing value. */
static int add_items(struct bp_draft *draft, int index, const char *text)
{
	char *items = strdup(text ? text : "");
	if (!items)
		return blame(draft, index, NULL, "out of memory");

	char *rest;
	char *item = strtok_r(items, ", ", &rest);
	int r;

	do
		r = set_one(draft, index, item ? bp_lines_unquote(item) : NULL);
	while (r == 0 && (item = strtok_r(NULL, ", ", &rest)));
	free(items);
	return r;
}

int bp_draft_set(struct bp_draft *draft, int index, const char *text, uint64_t origin)
{
	const bool first_flag = origin == BP_DRAFT_FROM_FLAG && draft->origins[index] != origin;

	draft->origins[index] = origin;
	if (bp_settings[index].kind != BP_SETTING_LIST)
		return set_one(draft, index, text);
	if (first_flag && index == bp_draft_find("allow-user"))
		draft->config->n_allow_users = 0;
	else if (first_flag)
		draft->config->n_allow_groups = 0;
	return add_items(draft, index, text);
}

/*
 * A fault of the shape may come from several settings together. The culprit is the last one given
 * of those whose default would make that fault go away.
 */
static int blame_shape(const struct bp_draft *draft, const char *fault)
{
	static const char *const names[] = { "size", "page-size", "max-order", "arenas" };
	const struct bp_shape *shape = &draft->config->shape;
	struct bp_shape without[] = { *shape, *shape, *shape, *shape };
	int culprit = -1;
	bool culprit_mends = false;

	without[0].budget_bytes = BP_DEFAULT_BUDGET_BYTES;
	without[1].page_bytes = BP_DEFAULT_PAGE_BYTES;
	without[2].max_order = BP_DEFAULT_MAX_ORDER;
	without[3].n_arenas = 1;
	for (size_t i = 0; i < BP_ARRAY_SIZE(names); i++) {
		const int index = bp_draft_find(names[i]);
		const bool mends = bp_shape_fault(&without[i]) != fault;

		if (!draft->origins[index] || (culprit_mends && !mends))
			continue;
		if (culprit < 0 || mends != culprit_mends ||
		    draft->origins[index] > draft->origins[culprit]) {
			culprit = index;
			culprit_mends = mends;
		}
	}

	/* Without a size, max-size lowers the default one. */
	const int max_size = bp_draft_find("max-size");
	if (!culprit_mends && draft->origins[max_size] && !draft->origins[bp_draft_find("size")] &&
	    bp_shape_fault(&without[0]) != fault)
		culprit = max_size;
	return blame(draft, BP_MAX(culprit, 0), NULL, fault);
}

/* With the smallest chunks, the default size would be more of them than a pool can have. */
static void fit_default_size(struct bp_shape *shape)
{
	for (struct bp_shape smaller = *shape; smaller.budget_bytes; smaller.budget_bytes /= 2) {
		if (!bp_shape_fault(&smaller)) {
			*shape = smaller;
			return;
		}
	}
}

/* Settings that are each in order, but that defeat one another. */
static void warn_of_conflicts(struct bp_draft *draft)
{
	const struct bp_config *config = draft->config;

	if (config->socket_group != (gid_t)-1 && !(config->socket_mode & S_IWGRP))
		warn(draft, bp_draft_find("socket-mode"), NULL,
		     "the socket-group cannot connect, for that takes write permission, as in 0660");
	if (config->quota_bytes && config->quota_bytes < config->shape.page_bytes)
		warn(draft, bp_draft_find("quota"), NULL,
		     "no client can hold even one page: a size without a unit is in bytes");
}

static int check_max_size(const struct bp_draft *draft)
{
	const struct bp_config *config = draft->config;
	const struct bp_shape largest = bp_config_largest_shape(config);

	if (config->max_size_bytes && config->max_size_bytes < config->shape.budget_bytes)
		return blame(draft, bp_draft_find("max-size"), NULL,
			     "it is below the size: raise it, or lower the size");

	const char *fault = bp_shape_fault(&largest);
	return fault ? blame(draft, bp_draft_find("max-size"), NULL, fault) : 0;
}

int bp_draft_finish(struct bp_draft *draft)
{
	struct bp_config *config = draft->config;

	if (config->huge_pages && config->backing_file[0])
		return blame(draft, bp_draft_find("huge-pages"), NULL,
			     "huge pages cannot be kept in a backing-file: drop one of the two");
	if (!draft->origins[bp_draft_find("socket-mode")])
		config->socket_mode = config->socket_group == (gid_t)-1 ? 0600 : 0660;
	if (!draft->origins[bp_draft_find("size")]) {
		if (config->max_size_bytes)
			config->shape.budget_bytes =
				BP_MIN(config->shape.budget_bytes, config->max_size_bytes);
		fit_default_size(&config->shape);
	}
	if (!config->arenas_given)
		bp_shape_choose_arenas(&config->shape);
	warn_of_conflicts(draft);

	const char *fault = bp_shape_fault(&config->shape);
	return fault ? blame_shape(draft, fault) : check_max_size(draft);
}
