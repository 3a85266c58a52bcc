"""From pulse profiles to spectra."""
