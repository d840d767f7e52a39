"""What `fdrflow init` writes."""
