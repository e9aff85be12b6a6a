"""Forecasts: intervals past the end of real series."""
