"""Inference studies: tests and estimators against simulated processes."""
