"""A new variable from several."""

import functools
import operator
from dataclasses import replace
from typing import Annotated

from pydantic import AfterValidator, Field

from coverlab_workers.arrays import Floats
from coverlab_workers.errors import InputError
from coverlab_workers.spec import Text, distinct
from coverlab_workers.steps.base import CellStep, Planning, Tile, in_tiles
from coverlab_workers.steps.nodes import Node, chosen, require_no_effects
from coverlab_workers.steps.variables import Variable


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

    def plan(self, nodes: dict[str, Node], planning: Planning) -> dict[str, Node]:
        require_no_effects(chosen(nodes, self.variables), "added")
        kept = {name: node for name, node in nodes.items() if self.keep or name not in self.variables}
        if self.into in kept:
            raise InputError(f"the name {self.into!r} is taken. Give the sum another with `into`.")
        names_by_units = {str(nodes[name].attributes.units): name for name in self.variables}
        if len(names_by_units) > 1:
            stated = ", ".join(f"{name} is in {units}" for units, name in names_by_units.items())
            raise InputError(f"they differ in their units: {stated}.")
        first, *others = (in_tiles(nodes[name], planning) for name in self.variables)
        return kept | {self.into: first.then(self, *others)}

    def describe(self, given: Variable) -> Variable:
        return replace(given, name=self.into, long_name=f"sum of {', '.join(self.variables)}", unlabelled_name=None)

    def apply(self, tile: Tile) -> Floats:
        return functools.reduce(operator.add, tile.beside, tile.values)
