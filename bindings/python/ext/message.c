/*
 * Sending and receiving on an Endpoint.
 *
 * Views of a Buffer may outlive its sending, so a message always gets a reference of its own.
 */
#include "endpoint.h"

struct transfer {
	struct endpoint *endpoint;
	struct bp_msg msg;
};

static int send_now(struct transfer *transfer, int timeout_ms)
{
	bp_endpoint *end = transfer->endpoint->end;
	struct bp_msg *msg = &transfer->msg;

	if (transfer->endpoint->options.role == BP_CALLER)
		return bp_request_send(end, msg, sizeof(*msg), &msg->request, timeout_ms);
	return bp_endpoint_send(end, msg, sizeof(*msg), timeout_ms);
}

static int reply_now(struct transfer *transfer, int Py_UNUSED(timeout_ms))
{
	return bp_reply(transfer->endpoint->end, &transfer->msg, sizeof(transfer->msg));
}

/* A job is no reference of ours, and its views must outlast the acknowledgement. */
static int recv_now(struct transfer *transfer, int timeout_ms)
{
	bp_endpoint *end = transfer->endpoint->end;
	struct bp_msg *msg = &transfer->msg;

	int r = bp_endpoint_recv(end, msg, sizeof(*msg), timeout_ms);
	if (r < 0 || !msg->job)
		return r;
	r = bp_retain(transfer->endpoint->connection->pool, msg->buf.handle, NULL);
	if (r < 0)
		bp_job_return(end, msg->job);
	return r;
}

/* Keeps the GIL unless it must wait: to get it back from a busy thread takes milliseconds. */
static int run(int (*call)(struct transfer *transfer, int timeout_ms), struct transfer *transfer,
	       int timeout_ms)
{
	int r = endpoint_enter(transfer->endpoint);

	if (r < 0)
		return r;
	r = call(transfer, 0);
	if (r == -EAGAIN && timeout_ms != 0)
		r = WITHOUT_GIL(call(transfer, timeout_ms));
	endpoint_leave(transfer->endpoint);
	return r;
}

/* The reference is made anew for each slice, since a signal handler may fork between two. */
static int run_with_reference(int (*call)(struct transfer *transfer, int timeout_ms),
			      struct transfer *transfer, int timeout_ms)
{
	bp_pool *pool = transfer->endpoint->connection->pool;
	const bp_handle handle = transfer->msg.buf.handle;

	int r = bp_retain(pool, handle, NULL);
	if (r < 0)
		return r;
	r = run(call, transfer, timeout_ms);
	if (r < 0)
		bp_release(pool, handle);
	return r;
}

static int attempt_send(void *transfer, int timeout_ms)
{
	return run_with_reference(send_now, transfer, timeout_ms);
}

static int attempt_recv(void *transfer, int timeout_ms)
{
	return run(recv_now, transfer, timeout_ms);
}

/* Both sending calls take a Buffer, a header, and one more argument. */
static bool parse_message(struct transfer *transfer, PyObject *arguments, PyObject **last)
{
	struct bp_msg *msg = &transfer->msg;
	struct buffer *buffer;
	Py_ssize_t header_size;
	const char *header;

	if (!PyArg_ParseTuple(arguments, "O!y#O", buffer_type, &buffer, &header, &header_size,
			      last) ||
	    !buffer_check_owner(buffer, transfer->endpoint->connection))
		return false;
	if (header_size > BP_HEADER_MAX) {
		PyErr_Format(PyExc_ValueError, "a header has at most %d bytes, not %zd",
			     BP_HEADER_MAX, header_size);
		return false;
	}
	msg->buf = (struct bp_buf){ buffer->block->handle, buffer->data, (size_t)buffer->size, 0 };
	msg->header_size = (uint32_t)header_size;
	memcpy(msg->header, header, msg->header_size);
	return true;
}

static bool timed_out(int r)
{
	return r == -EAGAIN || r == -ETIMEDOUT;
}

PyObject *endpoint_send(struct endpoint *self, PyObject *arguments)
{
	struct transfer transfer = { .endpoint = self };
	PyObject *timeout;

	if (!parse_message(&transfer, arguments, &timeout))
		return NULL;

	const int r = wait_in_slices(attempt_send, &transfer, timeout);
	if (timed_out(r))
		return Py_NewRef(Py_None);
	return r < 0 ? endpoint_raise(self, r) : PyLong_FromUnsignedLongLong(transfer.msg.request);
}

PyObject *endpoint_reply(struct endpoint *self, PyObject *arguments)
{
	struct transfer transfer = { .endpoint = self };
	PyObject *request;

	if (!parse_message(&transfer, arguments, &request))
		return NULL;
	transfer.msg.request = PyLong_AsUnsignedLongLong(request);

	const int r = PyErr_Occurred() ? ERROR_RAISED : run_with_reference(reply_now, &transfer, 0);
	return r < 0 ? endpoint_raise(self, r) : Py_NewRef(Py_None);
}

PyObject *endpoint_recv(struct endpoint *self, PyObject *arguments)
{
	struct transfer transfer = { .endpoint = self };
	const struct bp_msg *msg = &transfer.msg;
	PyObject *timeout;
	int readonly;

	if (!PyArg_ParseTuple(arguments, "Op", &timeout, &readonly))
		return NULL;

	const int r = wait_in_slices(attempt_recv, &transfer, timeout);
	if (timed_out(r))
		return Py_NewRef(Py_None);
	if (r == -ESHUTDOWN)
		return PyErr_Format(PyExc_EOFError, "the other side of '%s' has hung up",
				    self->name);
	if (r < 0)
		return endpoint_raise(self, r);

	const unsigned flags = ADOPT_RECEIVED | (readonly ? ADOPT_READONLY : 0);
	return Py_BuildValue("Ny#KKKI", buffer_adopt(self->connection, &msg->buf, flags),
			     (const char *)msg->header, (Py_ssize_t)msg->header_size,
			     (unsigned long long)msg->job, (unsigned long long)msg->request,
			     (unsigned long long)msg->n_missed, (unsigned)msg->deliveries);
}
