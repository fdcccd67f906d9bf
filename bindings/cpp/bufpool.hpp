/*
 * bufpool for C++17: move-only owners over the calls of <bufpool.h>, whose manual applies.
 *
 * An owner holds plain pointers, so a connection must outlive its buffers and endpoints, and an
 * endpoint its jobs. Moving an owner does not disturb those that depend on it.
 *
 * A wait that runs out gives false or std::nullopt. Every other failure throws bufpool::error.
 */
#ifndef BUFPOOL_HPP
#define BUFPOOL_HPP

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <climits>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <system_error>
#include <utility>

#include <bufpool.h>

namespace bufpool
{

using timeout = std::chrono::milliseconds;
inline constexpr timeout no_wait = timeout::zero();
inline constexpr timeout forever = timeout::max();

/* Its values are errno numbers, equal to those of std::errc, with bp_strerror()'s messages. */
inline const std::error_category &category() noexcept
{
	static const struct : std::error_category {
		const char *name() const noexcept override { return "bufpool"; }
		std::string message(int number) const override { return bp_strerror(number); }
		std::error_condition default_error_condition(int number) const noexcept override
		{
			return { number, std::generic_category() };
		}
	} instance{};

	return instance;
}

class error : public std::system_error
{
public:
	error(int result, const char *call) : std::system_error(-result, category(), call) {}
};

/* The other side has gone; only with BP_OPEN_HANGUP. */
class hung_up : public error
{
public:
	using error::error;
};

namespace detail
{

inline void check(int result, const char *call)
{
	if (result == -ESHUTDOWN)
		throw hung_up(result, call);
	if (result < 0)
		throw error(result, call);
}

inline bool in_time(int result, const char *call)
{
	if (result == -EAGAIN || result == -ETIMEDOUT)
		return false;
	check(result, call);
	return true;
}

/* A deadline that has passed gives a negative duration, which must not mean "for ever". */
inline int milliseconds(timeout wait) noexcept
{
	return wait == forever
		       ? -1
		       : static_cast<int>(std::clamp<timeout::rep>(wait.count(), 0, INT_MAX));
}

/* The C calls would take a name with a NUL in it for a shorter one. */
inline const char *c_name(const std::string &name, const char *call)
{
	check(name.find('\0') == std::string::npos ? 0 : -EINVAL, call);
	return name.c_str();
}

struct closer {
	void operator()(bp_pool *pool) const noexcept { bp_close(pool); }
	void operator()(bp_endpoint *end) const noexcept { bp_endpoint_close(end); }
};

} // namespace detail

/* One reference to a buffer, or to a range of it. It is empty once it has been moved or sent. */
class buffer
{
public:
	buffer() noexcept = default;

	/* Takes over a reference that a C call has given. */
	buffer(bp_pool *pool, const bp_buf &buf) noexcept : pool_(pool), buf_(buf) {}

	buffer(buffer &&other) noexcept : pool_(other.pool_), buf_(other.detach()) {}

	buffer &operator=(buffer &&other) noexcept
	{
		buffer taken(std::move(other));

		std::swap(pool_, taken.pool_);
		std::swap(buf_, taken.buf_);
		return *this;
	}

	~buffer() { reset(); }

	explicit operator bool() const noexcept { return buf_.handle != 0; }
	std::byte *data() const noexcept { return static_cast<std::byte *>(buf_.data); }
	std::size_t size() const noexcept { return buf_.size; }
	std::size_t capacity() const noexcept { return buf_.capacity; }
	std::byte *begin() const noexcept { return data(); }
	std::byte *end() const noexcept { return data() + size(); }
	std::string_view view() const noexcept
	{
		return { static_cast<char *>(buf_.data), size() };
	}
	bp_handle handle() const noexcept { return buf_.handle; }

	/* Up to the capacity. It changes what this owner sends or names, and no other's size. */
	void resize(std::size_t new_size)
	{
		detail::check(new_size <= capacity() ? 0 : -EINVAL, "resize");
		buf_.size = new_size;
	}

	/* Another reference to the same bytes. */
	[[nodiscard]] buffer share() const
	{
		detail::check(bp_retain(pool_, buf_.handle, nullptr), "bp_retain");
		return { pool_, buf_ };
	}

	void reset() noexcept
	{
		if (*this)
			bp_release(pool_, detach().handle);
	}

	/* Hands the reference to the caller, for a C call. */
	bp_buf detach() noexcept { return std::exchange(buf_, bp_buf{}); }

private:
	friend class connection;
	friend class endpoint;

	/* In another connection the same handle may be another buffer. */
	void check_owner(const bp_pool *pool, const char *call) const
	{
		detail::check(!*this ? -EINVAL : pool_ != pool ? -EXDEV : 0, call);
	}

	bp_pool *pool_ = nullptr;
	bp_buf buf_{};
};

class connection
{
public:
	/* To $BUFPOOL_SOCKET, else to the default pool. */
	connection() : connection(open(nullptr)) {}

	explicit connection(const std::string &socket_path)
	    : connection(open(detail::c_name(socket_path, "bp_connect")))
	{
	}

	/* Takes over a connection that a C call has opened. */
	explicit connection(bp_pool *pool) noexcept : pool_(pool) {}

	bp_pool *native() const noexcept { return pool_.get(); }

	[[nodiscard]] buffer alloc(std::size_t size)
	{
		bp_buf buf{};

		detail::check(bp_alloc(native(), size, &buf), "bp_alloc");
		return { native(), buf };
	}

	[[nodiscard]] std::optional<buffer> alloc(std::size_t size, timeout wait)
	{
		bp_buf buf{};
		const int r = bp_alloc_wait(native(), size, &buf, detail::milliseconds(wait));

		if (r == -ENOMEM || !detail::in_time(r, "bp_alloc_wait"))
			return std::nullopt;
		return buffer(native(), buf);
	}

	/* A new buffer with a copy of these bytes. */
	[[nodiscard]] buffer copy(std::string_view bytes)
	{
		buffer made = alloc(std::max<std::size_t>(bytes.size(), 1));

		made.resize(bytes.copy(reinterpret_cast<char *>(made.data()), bytes.size()));
		return made;
	}

	[[nodiscard]] buffer retain(bp_handle handle)
	{
		bp_buf buf{};

		detail::check(bp_retain(native(), handle, &buf), "bp_retain");
		return { native(), buf };
	}

	/*
	 * A name shows a buffer from its start, so a range that starts later is refused. One that
	 * has been resized is copied if others hold it too, since they would see the new size.
	 */
	void put(const std::string &name, buffer &&value, unsigned flags = 0)
	{
		const char *call = "bp_name_put", *text = detail::c_name(name, call);
		bp_buf whole{};

		value.check_owner(native(), call);
		detail::check(bp_lookup(native(), value.handle(), &whole), call);
		detail::check(whole.data == value.data() ? 0 : -EINVAL, call);
		if (whole.size != value.size()) {
			std::uint64_t n_references = 0;

			detail::check(bp_ref_count(native(), value.handle(), &n_references), call);
			if (n_references > 1) {
				put(name, copy(value.view()), flags);
				value = buffer();
				return;
			}
			detail::check(bp_set_size(native(), value.handle(), value.size()), call);
		}
		detail::check(bp_name_put(native(), text, value.handle(), flags), call);
		value.detach();
	}

	[[nodiscard]] std::optional<buffer> get(const std::string &name)
	{
		bp_buf buf{};
		const int r = bp_name_get(native(), detail::c_name(name, "bp_name_get"), &buf);

		if (r == -ENOENT)
			return std::nullopt;
		detail::check(r, "bp_name_get");
		return buffer(native(), buf);
	}

	/* False if there is no such name. */
	bool remove(const std::string &name)
	{
		const int r = bp_name_remove(native(), detail::c_name(name, "bp_name_remove"));

		detail::check(r == -ENOENT ? 0 : r, "bp_name_remove");
		return r == 0;
	}

	bp_stats stats() const
	{
		bp_stats result{};

		detail::check(bp_get_stats(native(), &result, sizeof(result)), "bp_get_stats");
		return result;
	}

private:
	static bp_pool *open(const char *socket_path)
	{
		bp_pool *pool = nullptr;

		detail::check(bp_connect(socket_path, &pool), "bp_connect");
		return pool;
	}

	std::unique_ptr<bp_pool, detail::closer> pool_;
};

/* What comes with a payload; see struct bp_msg. */
class envelope
{
public:
	std::string_view header() const noexcept
	{
		return { reinterpret_cast<const char *>(msg_.header), msg_.header_size };
	}

	std::uint64_t request() const noexcept { return msg_.request; }
	std::uint64_t origin() const noexcept { return msg_.origin; }
	std::uint64_t missed() const noexcept { return msg_.n_missed; }
	std::uint32_t deliveries() const noexcept { return msg_.deliveries; }

protected:
	explicit envelope(const bp_msg &msg) noexcept : msg_(msg) {}

	bp_msg msg_;
};

class message : public envelope
{
public:
	message(bp_pool *pool, const bp_msg &msg) noexcept : envelope(msg), payload(pool, msg.buf)
	{
	}

	buffer payload;
};

/* A job in hand. Unless it is acknowledged, its destructor queues it again. */
class job : public envelope
{
public:
	job(bp_pool *pool, bp_endpoint *worker, const bp_msg &msg) noexcept
	    : envelope(msg), pool_(pool), worker_(worker)
	{
	}

	job(job &&other) noexcept
	    : envelope(std::exchange(other.msg_, bp_msg{})), pool_(other.pool_),
	      worker_(other.worker_)
	{
	}

	job &operator=(job &&other) noexcept
	{
		job taken(std::move(other));

		std::swap(msg_, taken.msg_);
		std::swap(pool_, taken.pool_);
		std::swap(worker_, taken.worker_);
		return *this;
	}

	~job()
	{
		if (msg_.job)
			bp_job_return(worker_, msg_.job);
	}

	/* The payload, which is empty once the job has been ended. */
	const std::byte *data() const noexcept { return static_cast<std::byte *>(msg_.buf.data); }
	std::size_t size() const noexcept { return msg_.buf.size; }
	std::string_view view() const noexcept
	{
		return { static_cast<char *>(msg_.buf.data), size() };
	}

	void ack() { finish(bp_job_ack, "bp_job_ack"); }
	void give_back() { finish(bp_job_return, "bp_job_return"); }

	/* Acknowledges it, and keeps the payload. */
	[[nodiscard]] buffer keep() { return { pool_, finish(bp_job_keep, "bp_job_keep") }; }

private:
	bp_buf finish(int (*end)(bp_endpoint *, std::uint64_t), const char *call)
	{
		detail::check(end(worker_, msg_.job), call);
		msg_.job = 0;
		return std::exchange(msg_.buf, bp_buf{});
	}

	bp_pool *pool_;
	bp_endpoint *worker_;
};

/* One end of a channel or topic. Sending empties the buffer on success, and leaves it otherwise. */
class endpoint
{
public:
	/* `role` takes the place of `options.role`. */
	endpoint(connection &pool, const std::string &name, bp_role role,
		 bp_endpoint_options options = {})
	    : pool_(pool.native()), is_worker_(role == BP_WORKER)
	{
		const char *call = "bp_endpoint_open";
		bp_endpoint *end = nullptr;

		options.role = role;
		detail::check(bp_endpoint_open(pool_, detail::c_name(name, call), &options,
					       sizeof(options), &end),
			      call);
		end_.reset(end);
	}

	bp_endpoint *native() const noexcept { return end_.get(); }

	bool send(buffer &&payload, timeout wait = forever, std::string_view header = {})
	{
		const bp_msg msg = compose(payload, header, "bp_endpoint_send");
		const int r =
			bp_endpoint_send(native(), &msg, sizeof(msg), detail::milliseconds(wait));

		if (!detail::in_time(r, "bp_endpoint_send"))
			return false;
		payload.detach();
		return true;
	}

	/* For a receiver or a subscriber. */
	[[nodiscard]] std::optional<message> recv(timeout wait = forever)
	{
		bp_msg msg{};

		if (!receive(msg, wait, !is_worker_))
			return std::nullopt;
		return message(pool_, msg);
	}

	/* For a worker. */
	[[nodiscard]] std::optional<job> take(timeout wait = forever)
	{
		bp_msg msg{};

		if (!receive(msg, wait, is_worker_))
			return std::nullopt;
		return job(pool_, native(), msg);
	}

	/* For a caller. A request that has run out of time is gone too, and may still be served. */
	[[nodiscard]] std::optional<message> request(buffer &&payload, timeout wait = forever,
						     std::string_view header = {})
	{
		bp_msg msg = compose(payload, header, "bp_request");
		const int r =
			bp_request(native(), &msg, &msg, sizeof(msg), detail::milliseconds(wait));

		if (r != -EINVAL && r != -EBADF && r != -ECHILD && r != -ESTALE && r != -EPERM)
			payload.detach();
		if (!detail::in_time(r, "bp_request"))
			return std::nullopt;
		return message(pool_, msg);
	}

	/* Answers a message or a job that is a request. */
	void reply(const envelope &to, buffer &&payload, std::string_view header = {})
	{
		bp_msg msg = compose(payload, header, "bp_reply");

		msg.request = to.request();
		detail::check(bp_reply(native(), &msg, sizeof(msg)), "bp_reply");
		payload.detach();
	}

	std::uint64_t depth() const
	{
		std::uint64_t n = 0;

		detail::check(bp_endpoint_depth(native(), &n, nullptr), "bp_endpoint_depth");
		return n;
	}

	/* Ends its waits, now and for good, with std::errc::interrupted. */
	void interrupt() noexcept { bp_endpoint_interrupt(native()); }

private:
	bp_msg compose(const buffer &payload, std::string_view header, const char *call) const
	{
		bp_msg msg{};

		payload.check_owner(pool_, call);
		detail::check(header.size() <= BP_HEADER_MAX ? 0 : -EMSGSIZE, call);
		msg.buf = payload.buf_;
		msg.header_size = static_cast<std::uint32_t>(
			header.copy(reinterpret_cast<char *>(msg.header), BP_HEADER_MAX));
		return msg;
	}

	bool receive(bp_msg &msg, timeout wait, bool role_fits)
	{
		const int r = role_fits ? bp_endpoint_recv(native(), &msg, sizeof(msg),
							   detail::milliseconds(wait))
					: -EBADF;

		return detail::in_time(r, "bp_endpoint_recv");
	}

	bp_pool *pool_;
	bool is_worker_;
	std::unique_ptr<bp_endpoint, detail::closer> end_;
};

} // namespace bufpool

#endif
