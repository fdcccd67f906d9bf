/*
 * Saving names and queued messages. All are first listed and retained, which is quick, and only
 * then written. So a slow disk neither holds up the pool nor spreads the listing over minutes.
 */
#include "shm/message/tables.h"
#include "shm/share/names.h"
#include "tools/cli/array.h"
#include "tools/cli/cli.h"
#include "tools/export/stream.h"

BP_COMMAND(export, .operands = "[FILE]", .max_operands = 1,
	   .summary = "save the names and queued messages to a file",
	   .details = "The pool keeps them. Without FILE, it writes to standard output.\n"
		      "A regular FILE appears, or is replaced, only when it is whole.\n");

/* Until the list is complete, a buffer is in it once for each of its uses. */
struct buffer {
	struct bp_buf whole;
	uint64_t bytes; /* to store */
};

struct name {
	char text[BP_NAME_MAX + 1];
	bp_handle handle;
};

struct destination {
	struct bp_destination_info info; /* without its pointers */
	char name[BP_NAME_MAX + 1], dead_letter[BP_NAME_MAX + 1];
	bool topic;
	size_t first, end; /* its messages */
};

struct message {
	struct bp_msg msg;
	uint64_t offset;
	bool is_part;
};

struct contents {
	bp_pool *pool;
	BP_ARRAY_OF(struct buffer) buffers;
	BP_ARRAY_OF(struct name) names;
	BP_ARRAY_OF(struct destination) destinations;
	BP_ARRAY_OF(struct message) messages;
	bool listing_topics;
	size_t n_left_out; /* messages of temporary channels and topics */
};

static void contents_fini(struct contents *contents)
{
	free(contents->buffers.items);
	free(contents->names.items);
	free(contents->destinations.items);
	free(contents->messages.items);
	bp_close(contents->pool);
}

static int add_buffer(struct contents *contents, const struct bp_buf *whole, uint64_t end)
{
	struct buffer *buffer = BP_ARRAY_ADD(contents->buffers);

	if (!buffer)
		return -ENOMEM;
	*buffer = (struct buffer){ *whole, BP_MAX(whole->size, end) };
	return 0;
}

static int add_name(void *context, const char *text, bp_handle handle, size_t size)
{
	struct contents *contents = context;
	struct bp_buf whole;

	(void)handle;
	(void)size;

	/* Such a name holds a handle of this pool, which means nothing in another. */
	if (strncmp(text, BP_TIED_PREFIX, strlen(BP_TIED_PREFIX)) == 0)
		return 0;

	const int r = bp_name_get(contents->pool, text, &whole);
	if (r < 0)
		return r == -ENOENT ? 0 : r;

	struct name *name = BP_ARRAY_ADD(contents->names);
	if (!name)
		return -ENOMEM;
	snprintf(name->text, sizeof(name->text), "%s", text);
	name->handle = whole.handle;
	return add_buffer(contents, &whole, 0);
}

static int add_message(void *context, const struct bp_msg *msg)
{
	struct contents *contents = context;
	struct bp_buf whole;

	const int r = bp_retain(contents->pool, msg->buf.handle, &whole);
	if (r < 0)
		return r;

	struct message *message = BP_ARRAY_ADD(contents->messages);
	if (!message)
		return -ENOMEM;
	message->msg = *msg;
	message->offset = (uint64_t)((char *)msg->buf.data - (char *)whole.data);
	message->is_part = message->offset > 0 || msg->buf.size != whole.size;
	return add_buffer(contents, &whole, message->offset + msg->buf.size);
}

static int add_destination(void *context, const struct bp_destination_info *info)
{
	struct contents *contents = context;
	const size_t first = contents->messages.n;

	/* It ends with the processes that have it open, and those do not move with the file. */
	if (info->flags & BP_OPEN_TEMPORARY) {
		contents->n_left_out += info->depth + info->n_jobs;
		return 0;
	}

	const int r = (contents->listing_topics ? bp_topic_peek : bp_channel_peek)(
		contents->pool, info->name, add_message, contents);
	if (r < 0)
		return r == -ENOENT ? 0 : r;

	struct destination *destination = BP_ARRAY_ADD(contents->destinations);
	if (!destination)
		return -ENOMEM;
	*destination = (struct destination){ .info = *info,
					     .topic = contents->listing_topics,
					     .first = first,
					     .end = contents->messages.n };
	snprintf(destination->name, sizeof(destination->name), "%s", info->name);
	snprintf(destination->dead_letter, sizeof(destination->dead_letter), "%s",
		 info->dead_letter ? info->dead_letter : "");
	return 0;
}

static int compare_buffers(const void *a, const void *b)
{
	const void *x = ((const struct buffer *)a)->whole.data;
	const void *y = ((const struct buffer *)b)->whole.data;

	return BP_COMPARE((uintptr_t)x, (uintptr_t)y);
}

/* A buffer with several names or messages is stored once, and stays shared. Returns the bytes. */
static uint64_t merge_buffers(struct contents *contents)
{
	struct buffer *buffers = contents->buffers.items;
	uint64_t total_bytes = 0;
	size_t n = 0;

	if (contents->buffers.n == 0)
		return 0;
	qsort(buffers, contents->buffers.n, sizeof(*buffers), compare_buffers);
	for (size_t i = 0; i < contents->buffers.n; i++) {
		if (n > 0 && buffers[n - 1].whole.handle == buffers[i].whole.handle)
			buffers[n - 1].bytes = BP_MAX(buffers[n - 1].bytes, buffers[i].bytes);
		else
			buffers[n++] = buffers[i];
	}
	contents->buffers.n = n;
	for (size_t i = 0; i < n; i++)
		total_bytes += buffers[i].bytes;
	return total_bytes;
}

static uint64_t number_of(const struct contents *contents, bp_handle handle)
{
	struct buffer key = { 0 };

	bp_lookup(contents->pool, handle, &key.whole);

	const struct buffer *found = bsearch(&key, contents->buffers.items, contents->buffers.n,
					     sizeof(key), compare_buffers);
	return (uint64_t)(found - contents->buffers.items);
}

static int list_contents(struct contents *contents)
{
	int r = bp_name_list(contents->pool, add_name, contents);

	if (r == 0)
		r = bp_channel_list(contents->pool, NULL, add_destination, contents);
	contents->listing_topics = true;
	if (r == 0)
		r = bp_topic_list(contents->pool, NULL, add_destination, contents);
	if (r < 0)
		return bp_cli_fail("cannot list the pool's contents: %s",
				   r == -ENOMEM ? strerror(ENOMEM) : bp_strerror(r));
	return 0;
}

static ProtobufCBinaryData bytes_of(char *text)
{
	return (ProtobufCBinaryData){ strlen(text), (uint8_t *)text };
}

/* A record with this body, such as RECORD(NAME, name, &name). */
#define RECORD(kind, field, body) \
	(Bp__Export__Record) \
	{ \
		.base = PROTOBUF_C_MESSAGE_INIT(&bp__export__record__descriptor), \
		.body_case = BP__EXPORT__RECORD__BODY_##kind, .field = (body) \
	}

static int write_buffer(struct bp_stream *stream, const struct buffer *buffer)
{
	Bp__Export__Buffer body = BP__EXPORT__BUFFER__INIT;
	Bp__Export__Record record = RECORD(BUFFER, buffer, &body);

	body.size = buffer->whole.size;
	record.has_data_bytes = true;
	record.data_bytes = buffer->bytes;
	return bp_stream_write(stream, &record, buffer->whole.data);
}

static int write_name(struct bp_stream *stream, const struct contents *contents, struct name *name)
{
	Bp__Export__Name body = BP__EXPORT__NAME__INIT;

	body.name = bytes_of(name->text);
	body.buffer = number_of(contents, name->handle);
	return bp_stream_write(stream, &RECORD(NAME, name, &body), NULL);
}

static int write_message(struct bp_stream *stream, const struct contents *contents,
			 struct message *message)
{
	Bp__Export__Message body = BP__EXPORT__MESSAGE__INIT;
	struct bp_msg *msg = &message->msg;

	body.buffer = number_of(contents, msg->buf.handle);
	body.has_offset = body.has_size = message->is_part;
	body.offset = message->offset;
	body.size = msg->buf.size;
	body.has_header = msg->header_size > 0;
	body.header = (ProtobufCBinaryData){ msg->header_size, msg->header };
	body.has_deliveries = msg->deliveries > 0;
	body.deliveries = msg->deliveries;
	body.has_origin = msg->origin != 0;
	body.origin = msg->origin;
	return bp_stream_write(stream, &RECORD(MESSAGE, message, &body), NULL);
}

static int write_destination(struct bp_stream *stream, const struct contents *contents,
			     struct destination *destination, uint64_t pool_bytes)
{
	Bp__Export__Destination body = BP__EXPORT__DESTINATION__INIT;
	const struct bp_destination_info *info = &destination->info;

	body.name = bytes_of(destination->name);
	body.capacity = info->capacity;
	body.has_topic = body.topic = destination->topic;
	body.has_max_bytes =
		info->max_bytes !=
		(destination->topic ? pool_bytes / BP_TOPIC_SHARE_OF_BUDGET : BP_NO_BYTE_LIMIT);
	body.max_bytes = info->max_bytes;
	body.has_dead_letter = body.has_max_deliveries = destination->dead_letter[0] != '\0';
	body.dead_letter = bytes_of(destination->dead_letter);
	body.max_deliveries = info->max_deliveries;
	body.has_history = info->history > 0;
	body.history = info->history;

	int status = bp_stream_write(stream, &RECORD(DESTINATION, destination, &body), NULL);
	for (size_t i = destination->first; status == 0 && i < destination->end; i++)
		status = write_message(stream, contents, &contents->messages.items[i]);
	return status;
}

static int write_contents(struct bp_stream *stream, struct contents *contents)
{
	Bp__Export__Start start = BP__EXPORT__START__INIT;
	Bp__Export__End end = BP__EXPORT__END__INIT;
	struct bp_stats stats = { 0 };

	bp_get_stats(contents->pool, &stats, sizeof(stats));
	start.has_data_bytes = start.has_created_at = true;
	start.data_bytes = merge_buffers(contents);
	start.created_at = (uint64_t)time(NULL);
	bp_stream_expect(stream, start.data_bytes);

	int status = bp_stream_write(stream, &RECORD(START, start, &start), NULL);
	for (size_t i = 0; status == 0 && i < contents->buffers.n; i++)
		status = write_buffer(stream, &contents->buffers.items[i]);
	for (size_t i = 0; status == 0 && i < contents->names.n; i++)
		status = write_name(stream, contents, &contents->names.items[i]);
	for (size_t i = 0; status == 0 && i < contents->destinations.n; i++)
		status = write_destination(stream, contents, &contents->destinations.items[i],
					   stats.size_bytes);
	return status || bp_stream_write(stream, &RECORD(END, end, &end), NULL) ||
	       bp_stream_end_writing(stream);
}

int bp_cmd_export(int argc, char **argv)
{
	const struct bp_cli cli = bp_cli_parse(argc, argv, NULL);
	bp_cleanup(
		contents_fini) struct contents contents = { .pool = bp_cli_connect_settled(&cli) };
	bp_cleanup(bp_file_close) struct bp_file target = BP_FILE_INIT;
	bp_cleanup(bp_stream_close) struct bp_stream stream = { 0 };

	/* The file has all that the pool's socket guards, so it starts out private. */
	if (!contents.pool || bp_file_open_target(&target, cli.operands[0], S_IRUSR | S_IWUSR))
		return EXIT_FAILURE;
	if (isatty(target.fd))
		return bp_cli_usage_error("%s is a terminal; name a file, or redirect it",
					  target.name);
	if (list_contents(&contents) || bp_stream_begin_writing(&stream, &target) ||
	    write_contents(&stream, &contents) || bp_file_commit(&target))
		return EXIT_FAILURE;
	if (contents.n_left_out > 0)
		bp_cli_fail("left out %zu message%s of temporary channels and topics",
			    BP_COUNTED(contents.n_left_out));
	return EXIT_SUCCESS;
}
