"""The world's coasts, for maps and for the land mask.

`coast.npz` has the 1:50m land outlines of Natural Earth 4.1, which are in the public domain. `steps` are the changes of
longitude and latitude from point to point, in twentieths of a degree, and `starts` says where each new line begins.
"""

from importlib import resources

import numpy as np

from coverlab_workers.arrays import Floats


def coasts() -> list[Floats]:
    """Give each line's longitudes and latitudes, in two columns."""
    with resources.files(__package__).joinpath("coast.npz").open("rb") as file, np.load(file) as arrays:
        return np.split(arrays["steps"].T.cumsum(axis=0, dtype=np.int64) / 20, arrays["starts"])
