/* Each file of tests is a CMocka group; its function returns the number of failures. */
#pragma once

int run_value_tests(void);
int run_overlap_tests(void);
int run_life_tests(void);
int run_content_model_tests(void);
int run_composite_tests(void);
int run_composite_model_tests(void);
