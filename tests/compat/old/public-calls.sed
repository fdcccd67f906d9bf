# Keeps the sources of 0.2's tests/message/ from reading the library's private structures, whose
# layout is no promise. The cases that are about those structures are left out by api-shim.c.

# Assertions on the tables and on the quota's books; the audit after each case still checks both.
/bp_message_tables(\|bp_envelopes_end(\|bp_owner_state(\|bp_pool_held_bytes(/d
/bp_record \*record\|record->n_probes/d
/bp_pool_charge(/,/;/d

# The internal call waits for the daemon's sweep, and so does the harness's.
/bp_pool_settle(/d
s/test_equal(test_stats(pool).live_buffers, n_buffers)/test_await_live(pool, n_buffers)/

# An endpoint's connection.
1i extern struct bp_pool *last_opener;
s/^\ttest_ok(bp_endpoint_open(pool, name, options/\tlast_opener = pool;\n&/
s/endpoint->pool/last_opener/
s/((bp_endpoint \*)sender)->pool/last_opener/
