"""Taking back a run that read wrong data."""
