"""Backtests: methods against real series, at rolling origins."""
