/* The assertions of this folder's programs. */
#pragma once

#include <bufpool.hpp>

#include <cstdio>
#include <cstdlib>

inline void require(bool holds, const char *text, const char *file, int line)
{
	if (holds)
		return;
	std::fprintf(stderr, "%s:%d: not true: %s\n", file, line, text);
	std::exit(1);
}

/* The errno that the action throws, or 0. */
template <class Action> int thrown_by(Action action)
{
	try {
		action();
		return 0;
	} catch (const bufpool::error &error) {
		return error.code() == static_cast<std::errc>(error.code().value())
			       ? error.code().value()
			       : -1;
	}
}

#define REQUIRE(condition) require(static_cast<bool>(condition), #condition, __FILE__, __LINE__)
#define THROWS(number, call) REQUIRE(thrown_by([&] { (void)(call); }) == (number))
