"""Audits of forecasts that were made elsewhere. They need no cluster and no catalogue."""
