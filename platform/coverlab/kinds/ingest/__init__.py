"""Ingestions: studies of two stages that turn grid files into a cube."""
