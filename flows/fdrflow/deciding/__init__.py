"""Testing what waits, and what follows for each experiment."""
