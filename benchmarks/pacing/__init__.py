"""Measures step-down investing and the paced rules, and writes docs/benchmarks/pacing.md."""
