#include "shm/audit/auditor.h"

#include <stdarg.h>
#include <stdio.h>

void bp_auditor_fault(struct bp_auditor *auditor, const char *format, ...)
{
	va_list arguments;

	if (auditor->n_faults == BP_FAULTS_MAX)
		return;
	va_start(arguments, format);
	(void)vsnprintf(auditor->faults[auditor->n_faults++], BP_FAULT_BYTES, format, arguments);
	va_end(arguments);
}
