"""The Zarr store: its paths and locks, replicates, copies of data, and cubes."""
