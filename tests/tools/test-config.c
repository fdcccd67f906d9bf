/* Text, values and the configuration, without a daemon. */
#include <string.h>
#include <sys/mman.h>

#include "config/config.h"
#include "config/lines.h"
#include "config/value.h"
#include "tests/harness/harness.h"
#include "util/text.h"

#define CLEAN \
	"size = 512M\npolicy = packed\nprefault = yes\nallow-user = 0, 7\nbacking-file = /a b\n"

static struct bp_config config;
static struct bp_config_request request;
static struct bp_config_error error;

static int read_bytes(const char *text, size_t size)
{
	FILE *file = fmemopen((void *)text, size, "r");

	test_true(file);
	const int r = bp_config_read(&config, file, "f", &error);
	fclose(file);
	return r;
}

static void read_text(const char *text)
{
	if (read_bytes(text, strlen(text)) < 0)
		test_fail("%s", error.text);
}

static char *printed(void)
{
	char *text = NULL;
	size_t size;
	FILE *file = open_memstream(&text, &size);

	test_true(file);
	bp_config_print(&config, file);
	fclose(file);
	return text;
}

/* Flags are separated by spaces. `text`, if any, is in a file that the last flag names. */
static int load(const char *flags, const char *text)
{
	bp_cleanup(bp_closep) int fd = memfd_create("config", MFD_CLOEXEC);
	char line[1024];
	char *argv[32];
	char *rest = line;
	int argc = 0;

	snprintf(line, sizeof(line), "test %s", flags);
	if (text) {
		test_equal(write(fd, text, strlen(text)), strlen(text));
		snprintf(line, sizeof(line), "test %s=/proc/self/fd/%d", flags, fd);
	}
	while ((argv[argc] = strsep(&rest, " ")))
		argc++;
	return bp_config_load(&config, argc, argv, &request, &error);
}

static void assert_refused(int r, const char *cause, bool usage)
{
	test_equal(r, -EINVAL);
	if (!strstr(error.text, cause))
		test_fail("'%s' is missing from: %s", cause, error.text);
	test_equal(error.usage, usage);
}

TEST(test_unsafe_bytes_are_escaped)
{
	static const char *const cases[][2] = {
		{ "caf\xc3\xa9 \xf0\x9f\x98\x80 a\\b \"%s\"", NULL },
		{ "\n\x1b\x7f", "\\x0a\\x1b\\x7f" },
		{ "\xc2\x9b\xc2\xa1", "\\xc2\\x9b\xc2\xa1" },
		{ "\xe2\x80\xa8", "\\xe2\\x80\\xa8" },
		{ "\xc0\xaf", "\\xc0\\xaf" }, /* overlong */
		{ "\xed\xa0\x80", "\\xed\\xa0\\x80" }, /* a surrogate */
		{ "\xf4\x90\x80\x80", "\\xf4\\x90\\x80\\x80" }, /* past the last code point */
		{ "\xe2\x82", "\\xe2\\x82" },
		{ "\\x0a", "\\x5cx0a" },
	};
	char out[8];

	for (size_t i = 0; i < BP_ARRAY_SIZE(cases); i++)
		test_equal_text(BP_TEXT(cases[i][0]), cases[i][cases[i][1] != NULL]);
	test_equal_text(bp_text_escape(out, sizeof(out), "1234567"), "1234567");
	test_equal_text(bp_text_escape(out, sizeof(out), "12345678"), "1234...");
	test_equal_text(bp_text_escape(out, sizeof(out), "123\xc3\xa9xyz"), "123...");
	test_equal_text(bp_text_escape(out, sizeof(out), "1\n\n"), "1...");
}

TEST(test_sizes_and_ages_are_short)
{
	const uint64_t now_s = (uint64_t)time(NULL);

	test_equal_text(BP_TEXT_SIZE(0), "0 B");
	test_equal_text(BP_TEXT_SIZE(1023), "1023 B");
	test_equal_text(BP_TEXT_SIZE(1536), "1.5 KiB");
	test_equal_text(BP_TEXT_SIZE(BP_MIB - 1), "1.0 MiB");
	test_equal_text(BP_TEXT_SIZE(16 * BP_MIB), "16 MiB");
	test_equal_text(BP_TEXT_SIZE(UINT64_MAX), "16.0 EiB");
	test_equal_text(BP_TEXT_AGE(now_s - UINT64_C(52) * 3600), "2d04h");
	test_equal_text(BP_TEXT_AGE(UINT64_MAX), "0s");
}

TEST(test_sizes_are_read_as_typed)
{
	static const struct {
		const char *text;
		uint64_t bytes;
	} good[] = {
		{ "512M", 512 * BP_MIB },  { "512 MiB", 512 * BP_MIB },
		{ "512mb", 512 * BP_MIB }, { "1g", BP_GIB },
		{ "1.5G", 1536 * BP_MIB }, { ".5k", 512 },
		{ "0.1K", 102 },	   { "010", 10 },
		{ "7 bytes", 7 },	   { "18446744073709551615", UINT64_MAX },
	};
	static const char *const bad[] = {
		"",	     "G",
		".G",	     "-1",
		"1,5G",	     "4.096",
		"1e9",	     "0x10",
		"1 2",	     "1GG",
		"1.2.3G",    "18446744073709551616",
		"16777216T", "999999999999999999999999999999999999999999T",
	};
	uint64_t bytes;

	for (size_t i = 0; i < BP_ARRAY_SIZE(good); i++) {
		test_true(!bp_value_size(good[i].text, &bytes));
		test_equal(bytes, good[i].bytes);
	}
	for (size_t i = 0; i < BP_ARRAY_SIZE(bad); i++)
		test_true(bp_value_size(bad[i], &bytes));
}

TEST(test_times_need_a_unit)
{
	static const struct {
		const char *text;
		uint32_t ms;
	} good[] = { { "100ms", 100 },	    { "5s", 5000 },
		     { "1.5 MIN", 90000 },  { "0", 0 },
		     { "1min 30s", 90000 }, { "1h30m", 5400000 },
		     { "1d", 86400000 },    { "1 week 2 days 1ms", 777600001 },
		     { "49d", 4233600000 } };
	static const char *const bad[] = { "5",		"1194h",  "49d 1d", "7w 1d",
					   "1h 30",	"1 30s",  "1s 1s",  "30s 1min",
					   "1min -30s", "1min s", "1:30",   "1y" };
	uint32_t ms;

	for (size_t i = 0; i < BP_ARRAY_SIZE(good); i++) {
		test_true(!bp_value_duration(good[i].text, &ms));
		test_equal(ms, good[i].ms);
	}
	for (size_t i = 0; i < BP_ARRAY_SIZE(bad); i++)
		test_true(bp_value_duration(bad[i], &ms));
}

TEST(test_messy_files_read_as_the_clean_one)
{
	static const char *const messy[] = {
		"\xef\xbb\xbf[pool]\r\nsize = 512M\r\npolicy = packed\r\nprefault = yes\r\n"
		"allow-user = 0, 7\r\nbacking-file = /a b\r\n",
		"[ POOL ] ; it's this\rSIZE=512 mib\rPolicy: PACKED\rPREFAULT = True\r"
		"Allow_User = root 7\rbacking_file=/a b",
		"# a comment\n\n  size = \"512M\" # half\n\t\tpolicy = 'packed';x\n    prefault = on#\n"
		"allow-user = \"0\", '7'\n\"backing-file\" = \"/a\\x20b\"  ; where\n",
		"size\xc2\xa0=\xc2\xa0.5\xc2\xa0G\npolicy=packed; x\nprefault=1\nallow-user=0\n"
		"allow-user=7\nbacking-file='/a b'\n\x1a",
	};

	read_text(CLEAN);
	test_equal(config.shape.budget_bytes, 512 * BP_MIB);
	test_equal(config.shape.policy, BP_POLICY_PACKED);
	test_true(config.prefault);
	test_equal(config.n_allow_users, 2);
	test_equal(config.allow_users[1], 7);
	test_equal_text(config.backing_file, "/a b");

	bp_cleanup(bp_freep) char *clean = printed();
	for (size_t i = 0; i < BP_ARRAY_SIZE(messy); i++) {
		read_text(messy[i]);

		bp_cleanup(bp_freep) char *text = printed();
		test_equal_text(text, clean);
	}
	read_text("backing-file = /a#b;c:d=e's\n");
	test_equal_text(config.backing_file, "/a#b;c:d=e's");
}

TEST(test_bad_files_name_line_and_cause)
{
	static const char *const cases[][2] = {
		{ "\r\n\r\nsise = 1G\n", "f:3: unknown key 'sise'" },
		{ "s\x1bize = 1G\n", "f:1: unknown key 's\\x1bize'" },
		{ "size 1G\nbogus = 1\n", "f:1: expected 'KEY = VALUE'" },
		{ "size = 1G\n  more", "f:2: expected 'KEY = VALUE'" },
		{ "[pool\n", "f:1: expected 'KEY = VALUE'" },
		{ "[pool] size = 1G\n", "f:1: expected 'KEY = VALUE'" },
		{ "[other]\nsize = 1G\n", "f:1: unknown section [other]" },
		{ "size = 1G\nSize = 2G\n", "f:2: size is already set on line 1" },
		{ "size = # none\n", "f:1: size: the value is missing" },
		{ "allow-user = ,\n", "f:1: allow-user: the value is missing" },
		{ "allow-group = 1;2\n", "f:1: allow-group: '1;2' is not a group" },
		{ "allow-user = 4294967295\n", "f:1: allow-user: '4294967295' is not a user" },
		{ "size = \"1G\n", "f:1: the quote \" is never closed" },
		{ "size = 1,5G\n", "f:1: size: '1,5G' has a comma" },
		{ "size = 1M\npage-size = 8K\n", "f:1: size: the size must hold one chunk" },
		{ "page-size = 4100M\nsize = 2G\n", "f:1: page-size: the page size must be" },
		{ "arenas = 0\nmax-order = 3\n", "f:1: arenas: the number of arenas must be" },
		{ "max-order = 64\n", "f:1: max-order: the max order must be" },
		{ "max-clients = 2001\n", "f:1: max-clients: '2001' is not a number from 1" },
		{ "socket-mode = 0680\n", "f:1: socket-mode: '0680' is not an octal mode" },
		{ "backing-file = /f\nhuge-pages = on\n", "f:2: huge-pages: huge pages cannot be" },
		{ "prefault = maybe\n", "f:1: prefault: 'maybe' is neither yes nor no" },
		{ "\xff\xfes", "f:1: the file is UTF-16" },
		{ "\xfe\xff", "f:1: the file is UTF-16" },
	};

	for (size_t i = 0; i < BP_ARRAY_SIZE(cases); i++)
		assert_refused(read_bytes(cases[i][0], strlen(cases[i][0])), cases[i][1], false);
	assert_refused(read_bytes("s\0i\0", 4), "f:1: the file is UTF-16 or binary", false);
}

TEST(test_ordinary_words_are_understood)
{
	static const char *const cases[][2] = {
		{ "quota = Unlimited", "quota = none\n" },
		{ "quota = infinity", "quota = none\n" },
		{ "quota = 1G 512M", "quota = 1536M\n" },
		{ "size = 2 gigabytes", "size = 2G\n" },
		{ "decay = 1min 30s", "decay = 90s\n" },
		{ "decay = infinity", "decay = never\n" },
		{ "max-clients = unlimited", "max-clients = 2000\n" },
		{ "socket-mode = 0o640", "socket-mode = 0640\n" },
		{ "socket-mode = 0060", "socket-mode = 0060\n" },
		{ "prefault = enabled", "prefault = yes\n" },
		{ "backing-file = ./none", "backing-file = \"./none\"\n" },
		{ "arenas = auto", "arenas = " },
	};

	for (size_t i = 0; i < BP_ARRAY_SIZE(cases); i++) {
		read_text(cases[i][0]);

		bp_cleanup(bp_freep) char *text = printed();
		test_true(strstr(text, cases[i][1]));
		test_equal(config.n_warnings, 0);
	}
	assert_refused(load("--decay off", NULL), "write 0 or never", true);
}

TEST(test_the_default_arenas_respect_the_size)
{
	static const struct {
		uint32_t mib, n_cpus, n_arenas;
	} cases[] = {
		{ 1024, 2, 4 }, { 1024, 32, 10 }, { 65536, 32, 64 }, { 65536, 512, 256 },
		{ 288, 32, 3 }, { 287, 32, 2 },	  { 64, 32, 2 },     { 63, 32, 1 },
	};
	struct bp_shape shape;

	bp_shape_init(&shape);
	for (size_t i = 0; i < BP_ARRAY_SIZE(cases); i++) {
		shape.budget_bytes = cases[i].mib * BP_MIB;
		test_equal(bp_shape_default_arenas(&shape, cases[i].n_cpus), cases[i].n_arenas);
	}

	test_equal(load("--size 32M", NULL), 0);
	test_equal(config.shape.n_arenas, 1);
	test_equal(load("--arenas 7 --arenas auto --size 32M --max-order 9", NULL), 0);
	test_equal(config.shape.n_arenas, 2);
	test_equal(load("--arenas 64 --size 32M", NULL), 0);
	test_equal(config.shape.n_arenas, 64);
}

static void assert_warned(int r, const char *cause)
{
	test_ok(r);
	test_equal(config.n_warnings, 1);
	if (!strstr(config.warnings[0].text, cause))
		test_fail("'%s' is missing from: %s", cause, config.warnings[0].text);
}

TEST(test_doubtful_values_fail_as_flags_and_warn_in_files)
{
	static const char *const cases[][3] = {
		{ "socket-mode", "432", "shuts the socket's owner out" },
		{ "backing-file", "~/pool", "is not expanded" },
		{ "socket", "$XDG_RUNTIME_DIR/pool", "is not expanded" },
		{ "backing-file", "none", "is no keyword" },
		{ "backing-file", "off", "is no keyword" },
		{ "socket", "unix:/run/pool", "is no address" },
		{ "backing-file", "=/pool", "starts with punctuation" },
		{ "backing-file", "\u201c/pool\u201d", "starts with punctuation" },
		{ "quota", "0.0001K", "is less than a byte" },
		{ "socket-mode", "66", "socket-mode: '66' is read as octal" },
	};
	char text[128];

	for (size_t i = 0; i < BP_ARRAY_SIZE(cases); i++) {
		snprintf(text, sizeof(text), "--%s %s", cases[i][0], cases[i][1]);
		assert_refused(load(text, NULL), cases[i][2], true);
		snprintf(text, sizeof(text), "%s = %s", cases[i][0], cases[i][1]);
		assert_warned(load("--config", text), cases[i][2]);
	}
	test_equal(config.socket_mode, 0066);

	assert_warned(load("--quota 512", NULL), "--quota: no client can hold even one page");
	assert_warned(load("--socket-group 5 --socket-mode 0640", NULL), "cannot connect");
	assert_warned(load("--config /first --config", CLEAN), "and not /first");
}

TEST(test_an_option_is_never_taken_for_a_value)
{
	assert_refused(load("--backing-file --prefault", NULL), "file: the value is missing", true);
	assert_refused(load("--socket -- command", NULL), "--socket: the value is missing", true);
	assert_refused(load("--config-if-exists -h", NULL), "the file's name is missing", true);
	assert_refused(load("--size -1", NULL), "'-1' is negative", true);
	test_equal(load("--backing-file=--prefault", NULL), 0);
	test_equal_text(config.backing_file, "--prefault");

	assert_refused(load("--prefault true -- command", NULL), "write --prefault=true", true);
	test_equal(load("--prefault true", NULL), 0);
	test_equal(request.first_operand, 2);
}

TEST(test_limits_hold_on_both_sides)
{
	static char text[BP_LINE_BYTES_MAX + 2];
	size_t length = 0;

	memset(text, '#', sizeof(text));
	test_equal(read_bytes(text, BP_LINE_BYTES_MAX), 0);
	assert_refused(read_bytes(text, BP_LINE_BYTES_MAX + 1), "f:1: the line is longer", false);

	snprintf(text, sizeof(text), "backing-file = %0*d", PATH_MAX, 0);
	test_equal(read_bytes(text, strlen(text) - 1), 0);
	test_equal(strlen(config.backing_file), PATH_MAX - 1);
	assert_refused(read_bytes(text, strlen(text)), "...' is too long", false);

	snprintf(text, sizeof(text), "socket = %0108d", 0);
	test_equal(read_bytes(text, strlen(text) - 1), 0);
	assert_refused(read_bytes(text, strlen(text)), "at most 107 bytes", false);

	for (int i = 0; i < BP_CONFIG_ALLOW_MAX; i++)
		length += (size_t)sprintf(text + length, "allow-group = %d\n", i);
	test_equal(read_bytes(text, length), 0);
	length += (size_t)sprintf(text + length, "allow-group = 0\n");
	assert_refused(read_bytes(text, length), "f:65: allow-group: '0' is one too many", false);
}

TEST(test_flags_override_the_file)
{
	test_equal(load("--size 2G --prefault=no --allow-user 8 --allow-user=9 --config", CLEAN),
		   0);
	test_equal(config.shape.budget_bytes, 2 * BP_GIB);
	test_equal(config.shape.policy, BP_POLICY_PACKED);
	test_true(!config.prefault);
	test_equal(config.n_allow_users, 2);
	test_equal(config.allow_users[0], 8);

	test_equal(load("--config", "socket = /file"), 0);
	test_equal_text(config.socket_path, "/file");
	test_equal(config.socket_mode, 0600);
	setenv("BUFPOOL_SOCKET", "/environment", 1);
	test_equal(load("--socket-group 5 --config-if-exists", "socket = /file"), 0);
	test_equal_text(config.socket_path, "/environment");
	test_equal(config.socket_mode, 0660);
	test_equal(load("--socket /flag --config", "socket = /file"), 0);
	test_equal_text(config.socket_path, "/flag");
	unsetenv("BUFPOOL_SOCKET");
}

TEST(test_flags_end_at_the_first_operand)
{
	test_equal(load("--huge-pages --check-config command --bogus", NULL), 0);
	test_equal(request.action, BP_CONFIG_CHECK);
	test_equal(request.first_operand, 3);
	test_equal(load("--config-if-exists /proc/none -- --bogus", NULL), 0);
	test_equal(request.first_operand, 4);
	test_equal(load("--config /proc/none --help", NULL), 0);
	test_equal(request.action, BP_CONFIG_HELP);

	assert_refused(load("--config /proc/none", NULL), "cannot open /proc/none", false);
	assert_refused(load("--config-if-exists /", NULL), "cannot read /: Is a directory", false);
	assert_refused(load("--siz 1G", NULL), "unknown option '--siz'", true);
	assert_refused(load("--size", NULL), "--size: the value is missing", true);
	assert_refused(load("--allow-user=", NULL), "--allow-user: the value is missing", true);
	assert_refused(load("--size 1M --config", CLEAN), "--size: the size must hold one", true);
}

TEST(test_printed_settings_read_back_the_same)
{
	test_equal(
		load("--size 100000001 --arenas 3 --page-size 4K --max-order 5 --prefault "
		     "--backing-file /\"'\n\xff\\x41\t#;\xc2\xa0 --socket-group 4 --socket-mode 606 "
		     "--max-clients 9 --allow-group 1,2 --quota 1.5G --decay 1001ms",
		     NULL),
		0);

	const struct bp_config first = config;
	bp_cleanup(bp_freep) char *text = printed();
	read_text(text);

	bp_cleanup(bp_freep) char *again = printed();
	test_equal_text(again, text);
	test_equal_text(config.backing_file, first.backing_file);
	test_equal(config.shape.budget_bytes, 100000001);
	test_equal(config.socket_mode, 0606);
	test_equal(config.n_allow_groups, 2);
	test_equal(config.quota_bytes, 1536 * BP_MIB);
	test_equal(config.decay_ms, 1001);
}

int main(int argc, char **argv)
{
	unsetenv("BUFPOOL_SOCKET");
	return test_main(argc, argv);
}
