"""One module for each thing that a user asks. Both front doors call these."""
