"""Ingestions: studies of two stages that turn ISCCP files into a cube."""
