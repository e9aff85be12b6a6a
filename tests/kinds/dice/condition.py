"""The workers' file."""

from dataclasses import asdict, dataclass

from coverlab_workers.engine.conditions import Condition
from coverlab_workers.engine.streams import stream
from coverlab_workers.hashing import digest


@dataclass(frozen=True)
class Throws(Condition):
    sides: int
    gives_up = True

    @property
    def key(self):
        return digest(["dice", self.sides])

    def definition(self):
        return asdict(self)

    def measures(self):
        return {"pips": ()}

    def coordinates(self):
        return {}

    def evaluate(self, replicate, panels):
        return {"pips": float(stream(self.key, replicate).integers(self.sides) + 1)}
