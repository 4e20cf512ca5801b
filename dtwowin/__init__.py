"""Unbiased cross-spectra and cross-correlations of very long signals."""
