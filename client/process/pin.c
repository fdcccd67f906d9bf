#include "client/process/pin.h"

#include <dlfcn.h>
#include <link.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>

void bp_pin_code(void)
{
	/* No pthread_once(): a constructor may connect while it has the lock that we wait for. */
	static _Atomic bool pinned;
	struct link_map *object = NULL;
	Dl_info info;

	if (pinned)
		return;

	/* The main program has no name here, and is never unloaded. */
	if (dladdr1((const void *)&pinned, &info, (void **)&object, RTLD_DL_LINKMAP) && object &&
	    object->l_name[0]) {
		/* Naming dlopen() directly would make the linker warn in a static program. */
		void *(*open_object)(const char *, int) = dlsym(RTLD_DEFAULT, "dlopen");

		if (open_object)
			open_object(object->l_name, RTLD_LAZY | RTLD_NOLOAD | RTLD_NODELETE);
	}
	pinned = true;
}
