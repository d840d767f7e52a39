"""All that the ledger can say about one experiment."""
