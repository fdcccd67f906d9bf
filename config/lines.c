#include "config/lines.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdarg.h>
#include <string.h>

#include "util/text.h"

#define BLANKS " \t\f\v"
#define DOS_END_OF_FILE 0x1a

int bp_config_fail(struct bp_config_error *error, bool usage, const char *format, ...)
{
	char message[sizeof(error->text) + 1]; /* one more, so that a cut shows */
	va_list arguments;

	va_start(arguments, format);
	vsnprintf(message, sizeof(message), format, arguments);
	va_end(arguments);
	bp_text_escape(error->text, sizeof(error->text), message);
	error->usage = usage;
	return -EINVAL;
}

int bp_lines_fail(const struct bp_lines *lines, const char *format, ...)
{
	char message[sizeof(lines->error->text)];
	va_list arguments;

	va_start(arguments, format);
	vsnprintf(message, sizeof(message), format, arguments);
	va_end(arguments);
	return bp_config_fail(lines->error, false, "%s:%" PRIu64 ": %s", lines->name, lines->number,
			      message);
}

static int refuse_encoding(const struct bp_lines *lines, const char *what)
{
	return bp_lines_fail(lines, "the file is %s: save it as UTF-8 text", what);
}

/* Reads up to LF, CRLF or CR. */
static int read_raw(struct bp_lines *lines)
{
	size_t length = 0;
	int c;

	lines->number++;
	while ((c = getc_unlocked(lines->file)) != EOF && c != '\n' && c != '\r') {
		if (c == '\0')
			return refuse_encoding(lines, "UTF-16 or binary (it has a zero byte)");
		if (length == BP_LINE_BYTES_MAX)
			return bp_lines_fail(lines, "the line is longer than %d bytes",
					     BP_LINE_BYTES_MAX);
		lines->text[length++] = (char)c;
		if (lines->number == 1 && length == 2 &&
		    (memcmp(lines->text, "\xff\xfe", 2) == 0 ||
		     memcmp(lines->text, "\xfe\xff", 2) == 0))
			return refuse_encoding(lines, "UTF-16 or UTF-32");
	}
	if (c == '\r' && (c = getc_unlocked(lines->file)) != '\n' && c != EOF)
		ungetc(c, lines->file);
	if (ferror(lines->file))
		return bp_config_fail(lines->error, false, "cannot read %s: %s", lines->name,
				      strerror(errno));
	if (c == EOF && length && lines->text[length - 1] == DOS_END_OF_FILE)
		length--;
	lines->text[length] = '\0';
	return c != EOF || length > 0;
}

/* The length of the blank at `text`, or 0. Joined files have byte-order marks in the middle. */
static size_t blank_length(const char *text)
{
	static const char *const wide[] = {
		"\xc2\xa0", /* no-break space */
		"\xe2\x80\xaf", /* narrow no-break space */
		"\xe2\x80\x8b", /* zero-width space */
		"\xef\xbb\xbf", /* byte-order mark */
	};

	if (isascii(*text))
		return strchr(BLANKS, *text) != NULL;
	for (size_t i = 0; i < BP_ARRAY_SIZE(wide); i++)
		if (strncmp(text, wide[i], strlen(wide[i])) == 0)
			return strlen(wide[i]);
	return 0;
}

static void trim_end(char *text)
{
	size_t length = strlen(text);

	while (length && strchr(BLANKS, text[length - 1]))
		length--;
	text[length] = '\0';
}

/* Outside quotes, turns blanks into spaces and drops the comment; then trims. */
static int clean(struct bp_lines *lines)
{
	char *out = lines->text;
	bool word_start = true;

	for (const char *in = lines->text; *in && !(word_start && strchr("#;", *in));) {
		const size_t blank = blank_length(in);

		if (blank) {
			if (out != lines->text)
				*out++ = ' ';
			in += blank;
			word_start = true;
		} else if (word_start && strchr("\"'", *in)) {
			const char *end = strchr(in + 1, *in);

			if (!end)
				return bp_lines_fail(lines, "the quote %c is never closed", *in);
			memmove(out, in, (size_t)(end + 1 - in));
			out += end + 1 - in;
			in = end + 1;
		} else {
			word_start = strchr("=:,", *in) && in[1] && strchr("\"'", in[1]);
			*out++ = *in++;
		}
	}
	*out = '\0';
	trim_end(lines->text);
	return 0;
}

int bp_lines_next(struct bp_lines *lines)
{
	int r;

	while ((r = read_raw(lines)) > 0) {
		r = clean(lines);
		if (r < 0 || lines->text[0])
			return r < 0 ? r : 1;
	}
	return r;
}

void bp_lines_cut_comment(char *text)
{
	text[strcspn(text, "#;")] = '\0';
}

static void unescape(char *text)
{
	char *out = text;

	for (const char *in = text; *in; out++) {
		const bool escape = in[0] == '\\' && in[1] == 'x' &&
				    isxdigit((unsigned char)in[2]) &&
				    isxdigit((unsigned char)in[3]);
		const long byte = escape ? strtol((char[]){ in[2], in[3], '\0' }, NULL, 16) : 0;

		*out = (char)(byte ? byte : *in);
		in += byte ? 4 : 1;
	}
	*out = '\0';
}

char *bp_lines_unquote(char *text)
{
	text += strspn(text, BLANKS);
	trim_end(text);

	const char quote = text[0];
	char *end = quote == '"' || quote == '\'' ? strchr(text + 1, quote) : NULL;

	if (!end || end[1] != '\0')
		return text;
	*end = '\0';
	if (quote == '"')
		unescape(text + 1);
	return text + 1;
}
