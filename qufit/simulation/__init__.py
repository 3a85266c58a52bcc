"""Mock spectra, Monte Carlo trials on them, and their summaries (section 3 of the paper)."""
