/* Each file of tests is a CMocka group; its function returns the number of failures. */
#pragma once

/* test-pool */
int run_connection_tests(void);
int run_buffer_tests(void);
int run_misuse_tests(void);
int run_process_tests(void);
int run_child_tests(void);
int run_memory_tests(void);
int run_quota_tests(void);
int run_full_disk_tests(void);
int run_channel_tests(void);
int run_waiting_tests(void);
int run_name_tests(void);

/* test-bytebuf */
int run_allocator_tests(void);
int run_accessor_tests(void);
int run_view_tests(void);
int run_model_tests(void);

/* test-threads */
int run_thread_life_tests(void);
int run_thread_sharing_tests(void);
