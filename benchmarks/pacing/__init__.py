"""Measures step-down investing and the paced rules, and writes benchmarks/pacing/README.md."""
