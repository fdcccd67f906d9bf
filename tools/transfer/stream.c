#include "tools/transfer/stream.h"

#include <endian.h>
#include <signal.h>
#include <string.h>
#include <zlib.h>

#include "tools/cli/blocking.h"
#include "tools/cli/cli.h"

/* As in PNG, the first and last bytes show a transfer that has changed the file as text. */
#define SIGNATURE_FORMAT "\211bufpool %s\r\n\032\n"
#define SIGNATURE_BYTES_MAX 32
#define RECORD_BYTES_MAX (64 * BP_KIB)
#define PIECE_BYTES (256 * BP_KIB)
#define BAR_DELAY_MS 200

static uint8_t piece[PIECE_BYTES];

void bp_stream_end_bar(struct bp_stream *stream)
{
	bp_progress_finish(&stream->progress, stream->data_bytes);
	stream->progress = (struct bp_progress){ 0 };
}

void bp_stream_expect(struct bp_stream *stream, uint64_t data_bytes)
{
	bp_progress_start(&stream->progress, data_bytes, BAR_DELAY_MS);
}

void bp_stream_close(struct bp_stream *stream)
{
	if (stream->file)
		(void)fclose(stream->file);
	stream->file = NULL;
}

static int fail_with_errno(struct bp_stream *stream, const char *verb)
{
	const int error = errno;

	return bp_stream_fail(stream, "cannot %s %s: %s", verb, stream->name, strerror(error));
}

int bp_stream_damaged(struct bp_stream *stream, const char *fault)
{
	return bp_stream_fail(stream, "%s is damaged before byte %" PRIu64 ": %s", stream->name,
			      stream->offset, fault);
}

static ssize_t read_file(void *stream, char *data, size_t size)
{
	return bp_blocking_read(((const struct bp_stream *)stream)->fd, data, size);
}

/* stdio takes 0 for a failure here. */
static ssize_t write_file(void *stream, const char *data, size_t size)
{
	return bp_blocking_write(((const struct bp_stream *)stream)->fd, data, size) < 0
		       ? 0
		       : (ssize_t)size;
}

static int close_file(void *stream)
{
	return close(((const struct bp_stream *)stream)->fd);
}

static int attach(struct bp_stream *stream, const struct bp_file *file, const char *mode)
{
	const cookie_io_functions_t calls = { .read = read_file,
					      .write = write_file,
					      .close = close_file };
	bp_cleanup(bp_closep) int fd = fcntl(file->fd, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);

	stream->name = file->name;
	stream->file = fd < 0 ? NULL : fopencookie(stream, mode, calls);
	if (!stream->file)
		return fail_with_errno(stream, "open");
	stream->fd = bp_steal_fd(&fd);

	/* glibc reads such a stream only through its buffer, which by default is small. */
	static char buffer[PIECE_BYTES];
	(void)setvbuf(stream->file, buffer, _IOFBF, sizeof(buffer));
	return 0;
}

static void count_data(struct bp_stream *stream, size_t bytes)
{
	stream->data_bytes += bytes;
	stream->has_data = true;
	bp_progress_update(&stream->progress, stream->data_bytes);
}

static int put_unsummed(struct bp_stream *stream, const void *bytes, size_t n)
{
	return fwrite(bytes, 1, n, stream->file) == n ? 0 : fail_with_errno(stream, "write");
}

static int put(struct bp_stream *stream, const void *bytes, size_t n)
{
	stream->checksum = (uint32_t)crc32_z(stream->checksum, bytes, n);
	return put_unsummed(stream, bytes, n);
}

static int put_number(struct bp_stream *stream, uint32_t number)
{
	return put(stream, &(uint32_t){ htole32(number) }, sizeof(number));
}

static int put_checksum(struct bp_stream *stream)
{
	return put_unsummed(stream, &(uint32_t){ htole32(stream->checksum) }, sizeof(uint32_t));
}

/* Returns its length. */
static size_t make_signature(char out[static SIGNATURE_BYTES_MAX], const struct bp_stream *stream)
{
	return (size_t)snprintf(out, SIGNATURE_BYTES_MAX, SIGNATURE_FORMAT, stream->format->noun);
}

int bp_stream_begin_writing(struct bp_stream *stream, const struct bp_file *target)
{
	char signature[SIGNATURE_BYTES_MAX];
	const size_t length = make_signature(signature, stream);

	/* A file-size limit is then an error like a full disk, and no sudden death. */
	signal(SIGXFSZ, SIG_IGN);
	return attach(stream, target, "w") || put(stream, signature, length) ||
	       put_number(stream, stream->format->version);
}

int bp_stream_write(struct bp_stream *stream, const ProtobufCMessage *record)
{
	const size_t length = protobuf_c_message_pack(record, piece);

	stream->has_data = false;
	return put_number(stream, (uint32_t)length) || put(stream, piece, length) ||
	       put_checksum(stream);
}

int bp_stream_write_piece(struct bp_stream *stream, const void *data, uint64_t bytes)
{
	/* A client may be writing to the buffer, and the checksum must fit what is stored. */
	for (uint64_t done = 0; done < bytes; done += PIECE_BYTES) {
		const size_t n = BP_MIN(bytes - done, PIECE_BYTES);

		memcpy(piece, (const uint8_t *)data + done, n);
		if (put(stream, piece, n))
			return EXIT_FAILURE;
		count_data(stream, n);
	}
	return 0;
}

int bp_stream_end_data(struct bp_stream *stream)
{
	return stream->has_data ? put_checksum(stream) : 0;
}

int bp_stream_flush(struct bp_stream *stream)
{
	return fflush(stream->file) == 0 ? 0 : fail_with_errno(stream, "write");
}

int bp_stream_end_writing(struct bp_stream *stream)
{
	/* Those two errors mean a pipe, or something else that cannot be synced. */
	if (fflush(stream->file) != 0 ||
	    (fsync(stream->fd) < 0 && errno != EINVAL && errno != EROFS))
		return fail_with_errno(stream, "write");
	bp_stream_end_bar(stream);
	return 0;
}

static int get_unsummed(struct bp_stream *stream, void *bytes, size_t n)
{
	const size_t n_read = fread(bytes, 1, n, stream->file);

	stream->offset += n_read;
	if (n_read == n)
		return 0;
	if (ferror(stream->file))
		return fail_with_errno(stream, "read");
	return bp_stream_fail(stream, "%s is cut short: it ends after %" PRIu64 " byte%s",
			      stream->name, BP_COUNTED(stream->offset));
}

static int get(struct bp_stream *stream, void *bytes, size_t n)
{
	if (get_unsummed(stream, bytes, n))
		return EXIT_FAILURE;
	stream->checksum = (uint32_t)crc32_z(stream->checksum, bytes, n);
	return 0;
}

static int get_number(struct bp_stream *stream, uint32_t *number)
{
	if (get(stream, number, sizeof(*number)))
		return EXIT_FAILURE;
	*number = le32toh(*number);
	return 0;
}

static int verify_checksum(struct bp_stream *stream)
{
	uint32_t stored;

	if (get_unsummed(stream, &stored, sizeof(stored)))
		return EXIT_FAILURE;
	return le32toh(stored) == stream->checksum
		       ? 0
		       : bp_stream_damaged(stream, "a checksum does not match");
}

static int check_signature(struct bp_stream *stream)
{
	char signature[SIGNATURE_BYTES_MAX];
	const size_t n = fread(piece, 1, make_signature(signature, stream), stream->file);

	if (ferror(stream->file))
		return fail_with_errno(stream, "read");
	if (n == 0)
		return bp_cli_fail("%s is empty, and so not %s", stream->name,
				   stream->format->description);
	if (memcmp(piece, signature, n) != 0)
		return bp_cli_fail("%s is not %s", stream->name, stream->format->description);
	stream->offset = n;
	stream->checksum = (uint32_t)crc32_z(0, piece, n);
	return 0;
}

int bp_stream_begin_reading(struct bp_stream *stream, const struct bp_file *source)
{
	uint32_t version;

	if (source->offset != BP_IO_STREAM)
		lseek(source->fd, source->offset, SEEK_SET);
	if (attach(stream, source, "r") || check_signature(stream) || get_number(stream, &version))
		return EXIT_FAILURE;
	if (version != stream->format->version)
		return bp_cli_fail(
			"%s has %s format %" PRIu32 ", but this release reads only format %" PRIu32,
			stream->name, stream->format->noun, version, stream->format->version);
	return 0;
}

int bp_stream_read(struct bp_stream *stream, ProtobufCMessage **record)
{
	uint32_t length;

	if (get_number(stream, &length))
		return EXIT_FAILURE;
	if (length > RECORD_BYTES_MAX)
		return bp_stream_damaged(stream, "a record is too long");
	if (get(stream, piece, length) || verify_checksum(stream))
		return EXIT_FAILURE;
	stream->has_data = false;
	*record = protobuf_c_message_unpack(stream->format->record, NULL, length, piece);
	return *record ? 0 : bp_stream_damaged(stream, "a record is malformed");
}

int bp_stream_read_piece(struct bp_stream *stream, void *data, uint64_t bytes)
{
	for (uint64_t left = bytes; left > 0;) {
		const size_t n = BP_MIN(left, PIECE_BYTES);

		if (get(stream, data ? (uint8_t *)data + (bytes - left) : piece, n))
			return EXIT_FAILURE;
		count_data(stream, n);
		left -= n;
	}
	return 0;
}

int bp_stream_check_data(struct bp_stream *stream)
{
	return stream->has_data ? verify_checksum(stream) : 0;
}

int bp_stream_read_data(struct bp_stream *stream, void *data, uint64_t bytes)
{
	return bp_stream_read_piece(stream, data, bytes) || bp_stream_check_data(stream);
}

int bp_stream_end_reading(struct bp_stream *stream)
{
	if (fgetc(stream->file) != EOF)
		return bp_stream_fail(stream, "%s has more bytes after the end of the %s",
				      stream->name, stream->format->noun);
	if (ferror(stream->file))
		return fail_with_errno(stream, "read");
	bp_stream_end_bar(stream);
	return 0;
}

bool bp_stream_copy_name(char *text, size_t max_bytes, ProtobufCBinaryData name)
{
	if (name.len == 0 || name.len > max_bytes || memchr(name.data, 0, name.len))
		return false;
	memcpy(text, name.data, name.len);
	text[name.len] = '\0';
	return true;
}
