"""Results and spectra as files."""
