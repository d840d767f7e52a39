"""Reading a table of cells as experiment results. Every command reads through here."""
