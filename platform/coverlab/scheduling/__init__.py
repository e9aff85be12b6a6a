"""From claims to recorded blocks: planning, dispatch on Dask, and recording."""
