#include "tools/export/load.h"

#include "tools/cli/cli.h"

struct loader {
	struct bp_loaded *loaded;
	bp_pool *pool;
	struct bp_stream *stream;
	uint64_t total_bytes;
	bool started, ended;
};

static int out_of_memory(const struct loader *loader)
{
	return bp_stream_fail(loader->stream, "out of memory");
}

static bool copy_name(char text[static BP_NAME_MAX + 1], ProtobufCBinaryData name)
{
	if (name.len == 0 || name.len > BP_NAME_MAX || memchr(name.data, 0, name.len))
		return false;
	memcpy(text, name.data, name.len);
	text[name.len] = '\0';
	return true;
}

static int load_buffer(struct loader *loader, const Bp__Export__Record *record)
{
	struct bp_loaded_buffer *buffer = BP_ARRAY_ADD(loader->loaded->buffers);

	if (!buffer)
		return out_of_memory(loader);
	if (record->buffer->size > record->data_bytes)
		return bp_stream_damaged(loader->stream, "a buffer is longer than its data");

	buffer->bytes = record->data_bytes;
	int r = bp_alloc(loader->pool, BP_MAX(buffer->bytes, 1), &buffer->buf);
	if (r == 0)
		r = bp_set_size(loader->pool, buffer->buf.handle, record->buffer->size);
	if (r < 0)
		return bp_stream_fail(
			loader->stream, "cannot load a buffer of %s, with %s of %s loaded: %s",
			BP_TEXT_SIZE(buffer->bytes), BP_TEXT_SIZE(loader->stream->data_bytes),
			BP_TEXT_SIZE(loader->total_bytes), bp_strerror(r));
	buffer->buf.size = record->buffer->size;
	return bp_stream_read_data(loader->stream, buffer->buf.data, buffer->bytes);
}

/* NULL if the file has had no such buffer. */
static const struct bp_loaded_buffer *use_buffer(struct bp_loaded *loaded, uint64_t number)
{
	if (number >= loaded->buffers.n)
		return NULL;
	loaded->buffers.items[number].n_uses++;
	return &loaded->buffers.items[number];
}

static int load_name(struct loader *loader, const Bp__Export__Name *body)
{
	struct bp_loaded_name *name = BP_ARRAY_ADD(loader->loaded->names);

	if (!name)
		return out_of_memory(loader);
	if (!copy_name(name->text, body->name) || !use_buffer(loader->loaded, body->buffer))
		return bp_stream_damaged(loader->stream, "a name is invalid, or has no buffer");
	name->buffer = body->buffer;
	return 0;
}

static int load_destination(struct loader *loader, const Bp__Export__Destination *body)
{
	struct bp_loaded_destination *destination = BP_ARRAY_ADD(loader->loaded->destinations);

	if (!destination)
		return out_of_memory(loader);
	if (!copy_name(destination->name, body->name) ||
	    (body->has_dead_letter && !copy_name(destination->dead_letter, body->dead_letter)))
		return bp_stream_damaged(loader->stream, "a channel or topic has an invalid name");

	destination->first = destination->end = loader->loaded->messages.n;
	destination->options = (struct bp_endpoint_options){
		.role = body->topic ? BP_PUBLISHER : BP_SENDER,
		.capacity = body->capacity,
		.history = body->history,
		.max_bytes = body->max_bytes,
		.max_deliveries = body->max_deliveries,
	};
	return 0;
}

static int load_message(struct loader *loader, const Bp__Export__Message *body)
{
	struct bp_loaded *loaded = loader->loaded;
	const struct bp_loaded_buffer *buffer = use_buffer(loaded, body->buffer);
	struct bp_loaded_message *message = BP_ARRAY_ADD(loaded->messages);

	if (!message)
		return out_of_memory(loader);
	if (!buffer || loaded->destinations.n == 0)
		return bp_stream_damaged(loader->stream, "a message has no buffer or no channel");
	if (body->offset > buffer->bytes || body->size > buffer->bytes - body->offset ||
	    body->header.len > BP_HEADER_MAX || body->deliveries > BP_DELIVERIES_MAX)
		return bp_stream_damaged(loader->stream, "a message is out of range");

	*message = (struct bp_loaded_message){
		.buffer = body->buffer,
		.offset = body->offset,
		.size = body->size,
		.is_part = body->has_size,
		.deliveries = body->deliveries,
		.header_size = (uint32_t)body->header.len,
		.origin = body->origin,
	};
	if (body->header.len > 0)
		memcpy(message->header, body->header.data, body->header.len);
	loaded->destinations.items[loaded->destinations.n - 1].end = loaded->messages.n;
	return 0;
}

/* Any record but a buffer. */
static int load_description(struct loader *loader, const Bp__Export__Record *record)
{
	switch (record->body_case) {
	case BP__EXPORT__RECORD__BODY_START:
		loader->started = true;
		loader->total_bytes = record->start->data_bytes;
		bp_stream_expect(loader->stream, loader->total_bytes);
		return 0;
	case BP__EXPORT__RECORD__BODY_NAME:
		return load_name(loader, record->name);
	case BP__EXPORT__RECORD__BODY_DESTINATION:
		return load_destination(loader, record->destination);
	case BP__EXPORT__RECORD__BODY_MESSAGE:
		return load_message(loader, record->message);
	case BP__EXPORT__RECORD__BODY_END:
		loader->ended = true;
		return 0;
	default:
		if (record->ignorable)
			return 0;
		return bp_stream_fail(
			loader->stream,
			"%s has a kind of record that only a later release can import",
			loader->stream->name);
	}
}

static int load_record(struct loader *loader, const Bp__Export__Record *record)
{
	if (loader->started == (record->body_case == BP__EXPORT__RECORD__BODY_START))
		return bp_stream_damaged(loader->stream, "its records are out of order");
	if (record->body_case == BP__EXPORT__RECORD__BODY_BUFFER)
		return load_buffer(loader, record);
	return load_description(loader, record) ||
	       bp_stream_read_data(loader->stream, NULL, record->data_bytes);
}

int bp_load(struct bp_loaded *loaded, bp_pool *pool, struct bp_stream *stream)
{
	struct loader loader = { .loaded = loaded, .pool = pool, .stream = stream };

	while (!loader.ended) {
		Bp__Export__Record *record;

		if (bp_stream_read(stream, &record))
			return EXIT_FAILURE;

		const int status = load_record(&loader, record);
		bp__export__record__free_unpacked(record, NULL);
		if (status != 0)
			return status;
	}
	return bp_stream_end_reading(stream);
}

void bp_loaded_fini(struct bp_loaded *loaded)
{
	free(loaded->buffers.items);
	free(loaded->names.items);
	free(loaded->destinations.items);
	free(loaded->messages.items);
}
