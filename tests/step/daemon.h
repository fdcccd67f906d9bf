/* The real daemon inside the test's program, so that the stepper can stop it like a client. */
#pragma once

/* The program to start in place of bufpoold. It calls step_daemon_main(). */
const char *step_daemon_program(void);

int step_daemon_main(int argc, char **argv);
