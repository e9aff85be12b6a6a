from coverlab.catalogue.studies import Update
from coverlab.scheduling.job import Job
from tests.kinds.dice.study import scenario
from tests.kinds.dice.tables import dice


class DiceJob(Job):
    stages = 1

    def summarise(self, scenario, totals, latest):
        _, (self.mean,), (error,) = scenario.design.estimates(totals)
        return [Update(dice, [{"pips": float(self.mean), "pips_mcse": float(error)}])]

    def next_stage(self):
        self.stages += 1
        return [scenario(round(self.mean), self.specification["replicates"])] if self.stages == 2 else []
