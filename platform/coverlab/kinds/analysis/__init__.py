"""Analyses: steps such as anomalies and trends, over every cell of a grid."""
