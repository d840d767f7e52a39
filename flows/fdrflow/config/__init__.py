"""`fdrflow.toml`: its keys, how it is loaded, and the secrets that it refers to."""
