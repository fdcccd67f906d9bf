/* Each runs one file's cases, and returns how many failed. */
#pragma once

int run_crowd_tests(void);
int run_sweep_tests(void);
int run_room_tests(void);
int run_finding_tests(void);
int run_export_tests(void);
