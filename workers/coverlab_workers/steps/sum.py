"""A new variable from several."""

import functools
import operator
from typing import Annotated

from pydantic import AfterValidator, Field

from coverlab_workers.arrays import Floats
from coverlab_workers.spec import Text, distinct
from coverlab_workers.steps.base import CellStep, Tile


class Sum(CellStep):
    """Add variables that have the same units. The sum is missing wherever any of them is.

    Parameters
    ----------
    variables : list of str
    into : str, default "sum"
        The name of the new variable.
    keep : bool, default True
        Whether the later steps and the result also have the variables that were added.

    Examples
    --------
    >>> import coverlab as cl
    >>> step = cl.steps.Sum(variables=["cloudlow", "cloudmid"], into="below_440", keep=False)
    """

    type = "sum"
    not_in_identity = ("keep",)

    variables: Annotated[tuple[str, ...], Field(min_length=2), AfterValidator(distinct)]
    into: Text = "sum"
    keep: bool = True

    def apply(self, tile: Tile) -> Floats:
        return functools.reduce(operator.add, tile.beside, tile.values)
