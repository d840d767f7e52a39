"""The ledger: the one true record of what was read, decided and still has to be delivered."""
