"""Results out: terminal tables, files and plots."""
