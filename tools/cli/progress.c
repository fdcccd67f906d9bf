#include "tools/cli/progress.h"

#include <stdio.h>
#include <sys/ioctl.h>

#include "util/text.h"
#include "util/util.h"

#define DEFAULT_COLUMNS 80
#define FIGURES_COLUMNS 48 /* the brackets, the widest figures, and the last column left free */

void bp_progress_start(struct bp_progress *progress, uint64_t total_bytes, uint32_t delay_ms)
{
	const uint64_t now_ns = bp_now_ns();

	*progress = (struct bp_progress){ .total_bytes = total_bytes,
					  .start_ns = now_ns,
					  .next_ns = now_ns + delay_ms * BP_NS_PER_MS,
					  .enabled = isatty(STDERR_FILENO) };
	bp_progress_update(progress, 0);
}

static int terminal_columns(void)
{
	struct winsize size = { 0 };

	return ioctl(STDERR_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_col > 0 ? size.ws_col
									       : DEFAULT_COLUMNS;
}

static void draw(const struct bp_progress *progress, uint64_t done_bytes)
{
	static const char full[] = "########################################";
	const double seconds = (double)(bp_now_ns() - progress->start_ns + 1) / BP_NS_PER_S;
	const char *rate = BP_TEXT_SIZE((uint64_t)((double)done_bytes / seconds));
	const char *done = BP_TEXT_SIZE(done_bytes);
	const int columns = terminal_columns();
	char line[256];

	if (progress->total_bytes == 0) {
		snprintf(line, sizeof(line), "%s, %s/s", done, rate);
	} else {
		const uint64_t total = BP_MAX(progress->total_bytes, done_bytes);
		const double share = (double)done_bytes / (double)total;
		const int room = BP_MAX(columns - FIGURES_COLUMNS, 1);
		const int width = BP_MIN(room, (int)sizeof(full) - 1);

		snprintf(line, sizeof(line), "%3d%% [%-*.*s] %s of %s, %s/s", (int)(share * 100),
			 width, (int)(share * width), full, done, BP_TEXT_SIZE(total), rate);
	}
	/* Blanks cover the rest of the line before; this needs no escape sequence. */
	fprintf(stderr, "\r%-*.*s", columns - 1, columns - 1, line);
}

void bp_progress_update(struct bp_progress *progress, uint64_t done_bytes)
{
	if (!progress->enabled || bp_now_ns() < progress->next_ns)
		return;
	progress->next_ns = bp_now_ns() + BP_PROGRESS_INTERVAL_MS * BP_NS_PER_MS;
	progress->drawn = true;
	draw(progress, done_bytes);
}

void bp_progress_finish(struct bp_progress *progress, uint64_t done_bytes)
{
	if (!progress->drawn)
		return;
	draw(progress, done_bytes);
	fputc('\n', stderr);
}
