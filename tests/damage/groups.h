/* The groups of test-damage, one for each file. */
#pragma once

int run_finding_tests(void);
int run_page_tests(void);
