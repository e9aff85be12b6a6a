"""Tests that are applied to a series."""
