"""One series at a time, in this process: reading it, identifying a model, forecasting and checking."""
