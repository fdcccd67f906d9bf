/* Pieces of Prometheus's text format, which wants all samples of a metric together. */
#pragma once

/* The lines that open the metric bufpool_NAME; its type is "counter" if NAME ends in "_total". */
void bp_prometheus_declare(const char *name, const char *help);

/* Prints KEY="TEXT", for a text of any bytes. */
void bp_prometheus_label(const char *key, const char *text);
