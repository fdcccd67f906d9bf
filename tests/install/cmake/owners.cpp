/*
 * <bufpool.hpp> against a real pool: each owner gives back exactly what it holds. This is a program
 * for the header of release 0.2, and must go on working unchanged.
 */
#include <bufpool.hpp>

#include <type_traits>
#include <vector>

#include <sys/wait.h>
#include <unistd.h>

#include "require.hpp"

using namespace std::chrono_literals;
using bufpool::no_wait;

template <class... T>
constexpr bool move_only = (... &&
			    (std::is_nothrow_move_constructible_v<T> &&
			     std::is_nothrow_move_assignable_v<T> &&
			     !std::is_copy_constructible_v<T> && !std::is_copy_assignable_v<T>));
static_assert(move_only<bufpool::connection, bufpool::buffer, bufpool::endpoint, bufpool::message,
			bufpool::job>);

/* A program may take a member's address, so an overload would break it. */
template <auto... member> constexpr bool not_overloaded = true;
static_assert(not_overloaded<&bufpool::endpoint::send, &bufpool::endpoint::recv,
			     &bufpool::endpoint::take, &bufpool::endpoint::request,
			     &bufpool::endpoint::reply, &bufpool::connection::get,
			     &bufpool::connection::remove, &bufpool::job::give_back>);

static void buffers(bufpool::connection &pool)
{
	std::vector<bufpool::buffer> many;

	for (int i = 0; i < 100; i++)
		many.push_back(pool.copy(std::to_string(i)));
	many[0] = std::move(many[1]);
	REQUIRE(many[0].view() == "1" && !many[1] && pool.stats().live_buffers == 99);

	const bufpool::buffer shared = many[7].share();
	many.clear();
	REQUIRE(shared.view() == "7" && pool.stats().live_buffers == 1);
	REQUIRE(pool.retain(shared.handle()).data() == shared.data());
	REQUIRE(pool.copy("").size() == 0 && pool.alloc(10, 1s)->size() == 10);
	THROWS(EINVAL, pool.alloc(16).resize(17));
	THROWS(E2BIG, pool.alloc(SIZE_MAX / 2));
	THROWS(ENOENT, bufpool::connection("/nonexistent/socket"));
}

static void names(bufpool::connection &pool)
{
	bufpool::connection other;
	bufpool::buffer value = pool.copy("second!");

	pool.put("key", pool.copy("first"));
	THROWS(EEXIST, pool.put("key", std::move(value), BP_NAME_NO_REPLACE));
	THROWS(EXDEV, other.put("key", std::move(value)));
	THROWS(EINVAL, pool.get(std::string("key\0", 4)));
	value.resize(6);
	pool.put("key", std::move(value));
	REQUIRE(!value && other.get("key")->view() == "second");

	/* A shorter view under another name leaves the first one's size alone. */
	value = *pool.get("key");
	value.resize(3);
	THROWS(EEXIST, pool.put("key", std::move(value), BP_NAME_NO_REPLACE));
	pool.put("short", std::move(value));
	REQUIRE(!value && other.get("short")->view() == "sec" && pool.remove("short"));
	REQUIRE(other.get("key")->view() == "second");
	REQUIRE(pool.remove("key") && !pool.remove("key") && !pool.get("key"));
}

static void channels(bufpool::connection &pool)
{
	bp_endpoint_options options{};
	options.capacity = 1;
	options.flags = BP_OPEN_TEMPORARY | BP_OPEN_HANGUP;
	bufpool::endpoint receiver(pool, "small", BP_RECEIVER, options);
	{
		bufpool::endpoint sender(pool, "small", BP_SENDER);
		bufpool::buffer second = pool.copy("two");

		REQUIRE(!receiver.recv(-1ms));
		REQUIRE(sender.send(pool.copy("one"), no_wait, "head") && sender.depth() == 1);
		REQUIRE(!sender.send(std::move(second), 5ms) && second.view() == "two");
		THROWS(EMSGSIZE, sender.send(std::move(second), no_wait, std::string(65, 'x')));
		THROWS(EBADF, receiver.take());
	}
	const auto got = receiver.recv();
	REQUIRE(got->payload.view() == "one" && got->header() == "head");
	THROWS(ESHUTDOWN, receiver.recv());
}

static void jobs(bufpool::connection &pool)
{
	bufpool::endpoint sender(pool, "jobs", BP_SENDER), worker(pool, "jobs", BP_WORKER);

	sender.send(pool.copy("work"));
	REQUIRE(worker.take()->deliveries() == 1);
	worker.take()->give_back();
	THROWS(EBADF, worker.recv());

	bufpool::job job = *worker.take();
	bufpool::endpoint moved = std::move(worker);
	REQUIRE(job.deliveries() == 3 && job.view() == "work");
	REQUIRE(job.keep().view() == "work" && job.size() == 0 && !moved.take(no_wait));
	THROWS(ESTALE, job.ack());
	moved.interrupt();
	THROWS(EINTR, moved.take());
}

static void topics(bufpool::connection &pool)
{
	bp_endpoint_options options{};
	options.flags = BP_OPEN_TEMPORARY;
	bufpool::endpoint publisher(pool, "news", BP_PUBLISHER, options);
	bufpool::endpoint first(pool, "news", BP_SUBSCRIBER), second(pool, "news", BP_SUBSCRIBER);

	publisher.send(pool.copy("extra"));
	const auto one = first.recv(), two = second.recv();
	REQUIRE(one->payload.view() == "extra" && one->payload.data() == two->payload.data());
}

static void serve_one_request()
{
	bufpool::connection pool;
	bufpool::endpoint worker(pool, "echo", BP_WORKER);
	auto job = worker.take(30s);

	worker.reply(*job, pool.copy(std::string(job->view()) + "!"));
	job->ack();
}

static void requests(bufpool::connection &pool)
{
	bp_endpoint_options options{};
	options.flags = BP_OPEN_TEMPORARY;
	bufpool::endpoint caller(pool, "echo", BP_CALLER, options);
	int status = -1;

	if (fork() == 0) {
		serve_one_request();
		_exit(0);
	}
	REQUIRE(caller.request(pool.copy("hello"), 30s)->payload.view() == "hello!");
	REQUIRE(wait(&status) > 0 && status == 0);
	REQUIRE(!caller.request(pool.copy("nobody answers"), 5ms));
}

int main()
{
	bufpool::connection pool;

	for (auto test : { buffers, names, channels, jobs, topics, requests }) {
		test(pool);
		REQUIRE(pool.stats().live_buffers == 0);
	}
}
