#include "bench/peers/boost_segment.h"

#include <cstring>
#include <string>

#include <boost/interprocess/managed_shared_memory.hpp>
#include <unistd.h>

namespace ipc = boost::interprocess;

static ipc::managed_shared_memory segment;

const char *boost_segment_create(size_t bytes)
{
	static std::string fault;
	const std::string name = "bufpool-bench." + std::to_string(getpid());

	try {
		segment = ipc::managed_shared_memory(ipc::create_only, name.c_str(), bytes);
	} catch (const ipc::interprocess_exception &exception) {
		fault = exception.what();
		return fault.c_str();
	}
	ipc::shared_memory_object::remove(name.c_str());
	return nullptr;
}

void *boost_segment_allocate(size_t size)
{
	return segment.allocate(size, std::nothrow);
}

void boost_segment_deallocate(void *data)
{
	segment.deallocate(data);
}

void *boost_segment_root(size_t size)
{
	static void *const root = std::memset(segment.allocate_aligned(size, 128), 0, size);

	return root;
}
