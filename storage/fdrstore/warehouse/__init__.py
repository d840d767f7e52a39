"""The warehouse: a copy of the ledger in the shape that analysts query."""
