"""Named columns: their roles and units, the formats that declare them, and the spectra they hold."""
