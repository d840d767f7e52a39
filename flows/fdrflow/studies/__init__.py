"""Trying procedures on files and on made-up results. Nothing is stored."""
