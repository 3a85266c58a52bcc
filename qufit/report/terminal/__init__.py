"""Results for a person to read, in 80 columns."""
