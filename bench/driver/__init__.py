"""The benchmark: plan.py says what to measure, lab.py how, and report.py shows it."""
