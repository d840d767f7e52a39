"""Real wins, false ships and traffic under day shares, beside those of p <= 0.05."""
