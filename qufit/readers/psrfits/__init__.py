"""Folded PSRFITS archives."""
