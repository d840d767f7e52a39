"""Experiment platforms that are read through their APIs."""
