"""Random histories with kills, overlaps and outages, compared with a plain model of the rules."""
