"""A new variable from a formula."""

from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import AfterValidator

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.errors import InputError, note
from coverlab_workers.spec import Text
from coverlab_workers.steps import formulas
from coverlab_workers.steps.base import Planning, Step, in_tiles
from coverlab_workers.steps.nodes import Node, chosen, require_no_effects
from coverlab_workers.steps.variables import Attributes, Variable

# Each level of a formula may hold so many.
_VALUES_AT_ONCE = 100_000


def _check_formula(formula: str) -> str:
    if not formulas.names_in(formulas.parse(formula)):
        raise InputError('it must use at least one variable, as in "rsutcs - rsut".')
    return formula


class Derive(Step):
    """A new variable from a formula. It is missing where a value that it needs is, and where it is not finite.

    Parameters
    ----------
    formula : str
        Variables, numbers and `nan`, with + - * / **, comparisons, `and`, `or` and `not`, and the functions abs, sqrt,
        exp, log, log10, sin, cos, min, max and where(condition, a, b). True is 1, and false is 0. A name such as `2t`
        goes between backticks.
    into : str
        The name of the new variable. It may replace one that the formula uses.
    units : str, optional
        By default those of the variables, if the formula only adds and subtracts them. Otherwise they are not known.
    keep : bool, default True
        Whether the later steps and the result also have the other variables.

    Examples
    --------
    >>> import coverlab as cl
    >>> step = cl.steps.Derive(formula="rsutcs - rsut", into="swcre", units="W m-2")
    """

    type = "derive"
    not_in_identity = ("keep",)

    formula: Annotated[str, AfterValidator(_check_formula)]
    into: Text
    units: Text | None = None
    keep: bool = True

    def plan(self, nodes: dict[str, Node], planning: Planning) -> dict[str, Node]:
        used = chosen(nodes, formulas.names_in(formulas.parse(self.formula)))
        require_no_effects(used, "used in a formula")
        if self.keep and self.into in nodes.keys() - used.keys():
            raise InputError(f"the name {self.into!r} is taken. Give the new variable another with `into`.")
        sources = tuple(in_tiles(node, planning) for node in used.values())
        derived = Node(self._variable(sources), sources[0].grid, self, sources)
        return (nodes if self.keep else {}) | {self.into: derived}

    def compute(self, node: Node, cells: Ints, seed: int) -> Floats:
        inputs = {source.variable.name: source.read(cells, seed).ravel() for source in node.inputs}
        derived = np.empty(cells.size * node.variable.length)
        for start in range(0, derived.size, _VALUES_AT_ONCE):
            span = slice(start, start + _VALUES_AT_ONCE)
            values = {name: values[span] for name, values in inputs.items()}
            derived[span] = formulas.evaluate(formulas.parse(self.formula), values)
        return derived.reshape(cells.size, -1)

    def annotate(self, node: Node, given: Attributes) -> Attributes:
        """The mean of a linear formula is that formula of the means. No other keeps the methods of its variables."""
        keeps_methods = formulas.is_linear(formulas.parse(self.formula))
        return Attributes(node.variable.units, given.cell_methods if keeps_methods else ())

    def _variable(self, sources: tuple[Node, ...]) -> Variable:
        """Describe the new variable. A linear formula of anomalies is itself an anomaly."""
        first = sources[0].variable
        are_alike = all(source.variable.removed == first.removed for source in sources)
        is_anomaly = are_alike and formulas.is_linear(formulas.parse(self.formula))
        return replace(
            first,
            name=self.into,
            units=self._units(sources),
            long_name=" ".join(self.formula.split()),
            removed=first.removed if is_anomaly else None,
            unlabelled_name=None,
        )

    def _units(self, sources: tuple[Node, ...]) -> str | None:
        """Give the units of the new variable, and note a sum of variables whose units differ."""
        if not formulas.is_sum(formulas.parse(self.formula)):
            return self.units
        names_by_units = {source.attributes.units: source.variable.name for source in sources}
        stated = [f"{name} is in {units}" for units, name in names_by_units.items() if units]
        if len(stated) > 1:
            note(f"{self.into} adds or subtracts values in different units, and converts none: {', '.join(stated)}.")
        return self.units or (sources[0].attributes.units if len(names_by_units) == 1 else None)
