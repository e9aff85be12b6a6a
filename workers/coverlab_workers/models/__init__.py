"""Time-series models: their estimation and their forecasts, on plain arrays."""
