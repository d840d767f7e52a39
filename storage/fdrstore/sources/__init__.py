"""Readers that turn files and SQL results into tables of cells, without interpreting them."""
