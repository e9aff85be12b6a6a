"""From scenarios to recorded blocks: planning, dispatch on Dask, and recording."""
