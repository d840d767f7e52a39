"""The nightly job and its command line. Internal to the `fdrflow` application."""
