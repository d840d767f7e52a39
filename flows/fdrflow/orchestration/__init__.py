"""The nightly sequence of steps, and the ways to run it."""
