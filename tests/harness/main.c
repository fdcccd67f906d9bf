/* The linker takes this file from the harness only for a program that has no main() of its own. */
#include "tests/harness/harness.h"

int main(int argc, char **argv)
{
	return test_main(argc, argv);
}
