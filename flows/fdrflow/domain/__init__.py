"""What fdrflow reasons about, as values and rules. Nothing here reads or writes."""
