"""ISCCP cloud files: their names, formats and variables, and the cubes that are built from them."""
