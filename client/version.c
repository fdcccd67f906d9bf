#include <bufpool/version.h>

unsigned bp_version(void)
{
	return BP_VERSION;
}

const char *bp_version_string(void)
{
	return BP_VERSION_STRING;
}
