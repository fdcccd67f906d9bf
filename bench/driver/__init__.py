"""The benchmark: plan.py says what to measure, lab.py how, and report.py shows it.

summary.py says which figures the manual shows first, and manual.py writes its pages.
"""
