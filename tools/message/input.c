#include "tools/message/input.h"

#include <string.h>
#include <sys/stat.h>

#include "tools/cli/blocking.h"

/* Also the least file whose stated size is believed: those of /proc and /sys state 0 or a page. */
#define WINDOW_BYTES (128 * BP_KIB)

int bp_input_open(struct bp_input *input, const char *path, uint64_t limit_bytes)
{
	const bool standard = !path || strcmp(path, "-") == 0;

	input->name = standard ? "standard input" : path;
	input->limit_bytes = limit_bytes;
	input->fd = standard ? fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, 0)
			     : open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY);
	if (input->fd < 0)
		return bp_cli_fail("cannot open %s: %s", input->name, strerror(errno));
	return EXIT_SUCCESS;
}

void bp_input_close(struct bp_input *input)
{
	bp_closep(&input->fd);
	free(input->window);
}

uint64_t bp_input_known_bytes(const struct bp_input *input)
{
	const off_t offset = lseek(input->fd, 0, SEEK_CUR);
	struct stat status;

	if (offset < 0 || fstat(input->fd, &status) < 0 || !S_ISREG(status.st_mode) ||
	    status.st_size - offset < (off_t)WINDOW_BYTES)
		return 0;
	return (uint64_t)(status.st_size - offset);
}

static int read_some(struct bp_input *input, char *data, size_t size, size_t *filled)
{
	const ssize_t n = bp_blocking_read(input->fd, data + *filled, size - *filled);

	if (n < 0)
		return bp_cli_fail("cannot read %s: %s", input->name, strerror(errno));
	input->ended = n == 0;
	*filled += (size_t)n;
	return EXIT_SUCCESS;
}

int bp_input_read(struct bp_input *input, void *data, size_t *size)
{
	size_t filled = BP_MIN(*size, input->end - input->start);

	if (filled > 0)
		memcpy(data, input->window + input->start, filled);
	input->start += filled;
	while (filled < *size && !input->ended)
		if (read_some(input, data, *size, &filled))
			return EXIT_FAILURE;
	*size = filled;
	return EXIT_SUCCESS;
}

/* The window grows to one byte more than the limit, which is enough to see that it is passed. */
static int make_room(struct bp_input *input)
{
	if (input->start > 0) {
		memmove(input->window, input->window + input->start, input->end - input->start);
		input->end -= input->start;
		input->start = 0;
	}
	if (input->end < input->capacity)
		return EXIT_SUCCESS;

	const size_t capacity =
		BP_MAX(BP_MIN(2 * input->capacity, input->limit_bytes + 1), WINDOW_BYTES);
	char *window = realloc(input->window, capacity);

	if (!window)
		return bp_cli_fail("cannot read %s: out of memory", input->name);
	input->window = window;
	input->capacity = capacity;
	return EXIT_SUCCESS;
}

int bp_input_look_ahead(struct bp_input *input, bool *has_more)
{
	if (input->start == input->end && !input->ended &&
	    (make_room(input) || read_some(input, input->window, input->capacity, &input->end)))
		return EXIT_FAILURE;
	*has_more = input->start < input->end;
	return EXIT_SUCCESS;
}

int bp_input_next(struct bp_input *input, int delimiter, const char **data, size_t *size)
{
	const char *last = NULL;

	for (size_t searched = 0;;) {
		const size_t have = input->end - input->start;

		if (delimiter != BP_INPUT_WHOLE && have > searched)
			last = memchr(input->window + input->start + searched, delimiter,
				      have - searched);
		if (last || input->ended)
			break;
		if (have > input->limit_bytes)
			return bp_cli_fail("%s%s is larger than the whole pool (%s)",
					   delimiter == BP_INPUT_WHOLE ? "" : "a line of ",
					   input->name, BP_TEXT_SIZE(input->limit_bytes));
		searched = have;
		if (make_room(input) ||
		    read_some(input, input->window, input->capacity, &input->end))
			return EXIT_FAILURE;
	}
	*data = input->window + input->start;
	*size = last ? (size_t)(last - *data) + 1 : input->end - input->start;
	input->start += *size;
	return EXIT_SUCCESS;
}
