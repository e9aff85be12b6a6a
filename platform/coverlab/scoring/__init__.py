"""Scoring the outputs of replicates, whether a run has stored them or they were made elsewhere."""
