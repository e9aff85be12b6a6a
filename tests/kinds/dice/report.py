from coverlab.report.answer import Statement
from coverlab.report.base import Report
from coverlab.report.listings import listing


class DiceReport(Report):
    def statements(self):
        return [Statement("note", "Mean", f"{row.source}: {row.pips:.1f}.") for row in self.scores.itertuples()]

    def listings(self):
        return [listing("dice", "Dice", self.scores)]
