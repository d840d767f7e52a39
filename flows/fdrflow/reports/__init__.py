"""What the ledger says, for people to read. Nothing here changes it."""
