"""Experiments: any methods on the data of any generators."""
