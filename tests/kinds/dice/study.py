from coverlab.studies.base import Scenario, Study
from coverlab_workers.engine.summaries import Design
from tests.kinds.dice.condition import Throws


def scenario(sides, replicates):
    return Scenario(Throws(sides), replicates, Design(("pips",)), f"{sides} sides", None, "throw")


class DiceStudy(Study):
    """Throw a die, and then one with as many sides as the first one's mean."""

    kind = "dice"

    sides: int
    replicates: int

    def _scenarios(self, cubes=None):
        return [scenario(self.sides, self.replicates)]

    @classmethod
    def _rebuild(cls, definition, components):
        return Throws(definition["sides"])
