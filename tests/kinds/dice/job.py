import sqlalchemy as sa

from coverlab.catalogue.result_rows import Update
from coverlab.scheduling.job import Job
from tests.kinds.dice.study import scenario
from tests.kinds.dice.tables import dice


class DiceJob(Job):
    def summarise(self, scenario, totals, latest):
        _, (mean,), (error,) = scenario.design.estimates(totals)
        return [Update(dice, [{"pips": float(mean), "pips_mcse": float(error)}])]

    def next_stage(self, done):
        if len(done) > 1:
            return []
        with self.backend.database.reading() as connection:
            mean = connection.scalar(sa.select(dice.c.pips).where(dice.c.scenario == done[0].id))
        return [scenario(round(mean), self.specification["replicates"])]
