"""Arrays as numpy saves them, and the dynamic spectra that they hold."""
