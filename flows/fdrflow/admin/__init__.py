"""Setting a project up, and looking after its ledger."""
