"""Quality checks, run by Great Expectations."""
