#include "config/doubt.h"

#include <string.h>
#include <sys/stat.h>

#include "config/value.h"

static bool starts_with(const char *text, const char *prefix)
{
	return strncmp(text, prefix, strlen(prefix)) == 0;
}

/* Any text is a valid relative path, so a mistake would silently make a file of that name. */
static const char *doubt_path(const char *text)
{
	bool on;

	if (text[0] == '~' || text[0] == '$' || strstr(text, "${"))
		return "is not expanded, as a shell would: write the path in full";
	if (!bp_value_switch(text, &on) || bp_value_is_among(text, "none null default auto memfd"))
		return "names a file here, and is no keyword: leave the setting out, or put ./ first";
	if (text[0] == '@' || starts_with(text, "unix:") || starts_with(text, "file:"))
		return "names a file here, and is no address: write a plain path, or put ./ first";
	if (strchr("=#;", text[0]) || starts_with(text, "\u201c") || starts_with(text, "\u2018"))
		return "starts with punctuation that is taken as part of the path: remove it, or put "
		       "./ first";
	return NULL;
}

/* Connecting takes write permission. 66 is 0066, and 432, which is 0660 in decimal, is 0432. */
static const char *doubt_mode(mode_t mode, const char *text)
{
	if (mode & S_IWUSR || strlen(text) >= strlen("0660"))
		return NULL;
	return "is read as octal, and shuts the socket's owner out: write all four digits, such as "
	       "0660";
}

static bool has_nonzero_digit(const char *text)
{
	return strpbrk(text, "123456789") != NULL;
}

const char *bp_doubt(const struct bp_setting *setting, const struct bp_config *config,
		     const char *text)
{
	if (setting->kind == BP_SETTING_PATH)
		return doubt_path(text);
	if (strcmp(setting->name, "socket-mode") == 0)
		return doubt_mode(config->socket_mode, text);
	if (strcmp(setting->name, "decay") == 0 && has_nonzero_digit(text) &&
	    text[strspn(text, "+0123456789 \t")] == '\0')
		return "has no unit, and is read as milliseconds: add ms, s, min, h or d";
	if (strcmp(setting->name, "quota") == 0 && !config->quota_bytes && has_nonzero_digit(text))
		return "is less than a byte, and 0 means no limit: write a larger size, or none";
	return NULL;
}
