"""A work against a model of the store, with tasks that return in any order."""

import math
from dataclasses import dataclass

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from coverlab.catalogue.ledger import DAMAGED, StoredBlocks, StoredFailures
from coverlab.scheduling.goals import next_count
from coverlab.scheduling.work import Work
from coverlab.studies.base import Scenario
from coverlab_workers.engine.blocks import Block, BlockResult
from coverlab_workers.engine.conditions import GIVE_UP_AFTER
from coverlab_workers.engine.summaries import Design, Totals
from coverlab_workers.storage.rows import LedgerEntry
from tests.kinds.dice.condition import Throws


@dataclass
class Running:
    block: Block
    only_reads: bool


class WorkMachine(RuleBasedStateMachine):
    """The first `failing` replicates fail, and `enough` reach the target precision, if there is one."""

    @initialize(
        cap=st.integers(1, 45) | st.integers(190, 620),
        blocks=st.integers(1, 9),
        enough=st.none() | st.integers(1, 700),
        failing=st.sampled_from([0, 0, 3, 19, 20, 1000]),
        data=st.data(),
    )
    def begin(self, cap, blocks, enough, failing, data):
        self.size = math.ceil(cap / blocks) + data.draw(st.integers(0, 3))
        self.failing = failing
        self.end = self.expected_end(cap, enough)
        self.ledger = self.draw_ledger(data, cap)
        self.lost = {start for start in self.ledger if data.draw(st.integers(0, 3)) == 0}
        self.running = []
        self.summed = []
        self.computed = []
        self.intact = {r for start, entry in self.ledger.items() for r in self.readable(start, entry)}
        stored = StoredBlocks(self.size if self.ledger else None, dict(self.ledger), 0.0)
        recorded = {r for start, entry in self.ledger.items() for r in range(start, entry.stop)}
        is_hopeless = min(cap, failing) >= GIVE_UP_AFTER and recorded >= set(range(GIVE_UP_AFTER))
        failures = StoredFailures(sum(r < min(cap, failing) for r in recorded), is_hopeless)
        scenario = Scenario(Throws(6), cap, Design(("pips",)), "die", None, "throw")
        self.work = Work(scenario, stored, failures, enough and (lambda totals: enough))

    def expected_end(self, cap, enough):
        end = cap if enough is None else min(cap, next_count(enough - 1))
        return min(end, GIVE_UP_AFTER) if self.failing >= GIVE_UP_AFTER else end

    def draw_ledger(self, data, cap):
        """What earlier runs, of any lengths, may have left."""
        ledger = {}
        last = GIVE_UP_AFTER if self.failing >= GIVE_UP_AFTER else cap + self.size
        for start in range(0, last, self.size) if data.draw(st.booleans()) else ():
            rows = data.draw(st.sampled_from([0, 1, self.size, self.size]))
            if rows:
                checksum = data.draw(st.sampled_from(["sound", "sound", DAMAGED]))
                ledger[start] = LedgerEntry(min(start + rows, last), checksum)
        return ledger

    def readable(self, start, entry):
        return range(start, entry.stop if entry and entry.checksum and start not in self.lost else start)

    @precondition(lambda self: self.work.next_span())
    @rule()
    def send(self):
        span = self.work.next_span()
        block = self.work.take()
        assert (block.first, block.start) == (span.first, span.first // self.size * self.size)
        assert all(other.block.start != block.start for other in self.running)
        self.running.append(Running(block, span.is_stored))

    @precondition(lambda self: self.running)
    @rule(which=st.integers(0, 20), probed=st.integers(1, 700))
    def come_back(self, which, probed):
        running = self.running.pop(which % len(self.running))
        before = self.work.missing
        progress = self.work.accept(running.block, self.run(running, probed))
        assert progress.settled == before - self.work.missing

    def run(self, running, probed):
        """Do as a worker does."""
        block = running.block
        stop = min(block.start + self.size, block.end, math.inf if block.chunk else probed)
        if block.may_give_up and self.failing >= GIVE_UP_AFTER:
            stop = min(stop, GIVE_UP_AFTER)
        held = max(stop, block.recorded.stop if block.recorded else 0)
        computed = list(range(self.readable(block.start, block.recorded).stop, held))
        if running.only_reads and computed:
            return None
        self.lost.discard(block.start)
        self.ledger[block.start] = entry = LedgerEntry(held, "sound")
        self.computed += computed
        self.summed += (summed := range(block.first, stop))
        totals = Totals(len(summed), sum(replicate < self.failing for replicate in summed))
        return BlockResult(block.start, self.size, entry, summed, totals, {}, computed, 1.0, [], [], False, {}, None)

    @precondition(lambda self: self.work.is_finished)
    @rule()
    def stay_finished(self):
        assert self.work.next_span() is None

    @invariant()
    def it_can_always_go_on(self):
        assert self.work.is_finished == (not self.running and self.work.next_span() is None)

    @invariant()
    def nothing_is_done_twice_or_past_the_end(self):
        assert len(set(self.summed)) == len(self.summed)
        assert max(self.summed, default=0) < self.end
        assert len(set(self.computed)) == len(self.computed)
        assert not self.intact.intersection(self.computed)

    @invariant()
    def blocks_run_singly_until_a_replicate_succeeds(self):
        assert len(self.running) <= 1 or max(self.summed) >= self.failing

    @invariant()
    def its_progress_is_that_of_the_ledger(self):
        end, counts = self.work.blocks.end, self.work.counts()
        sound = {start: entry.stop for start, entry in self.ledger.items() if entry.checksum and start < end}
        assert counts["replicates_done"] == sum(min(stop, end) - start for start, stop in sound.items())
        assert counts["blocks_done"] == sum(stop >= min(start + self.size, end) for start, stop in sound.items())
        assert counts["replicates_done"] <= counts["replicates_planned"]

    def teardown(self):
        if not hasattr(self, "work"):
            return
        while not self.work.is_finished:
            self.send() if self.work.next_span() else self.come_back(0, 7)
            self.nothing_is_done_twice_or_past_the_end()
        counts = self.work.counts()
        assert sorted(self.summed) == list(range(self.end))
        assert (self.work.totals.draws, self.work.totals.failures) == (self.end, min(self.end, self.failing))
        assert counts["replicates_done"] == counts["replicates_planned"] == self.end
        assert counts["blocks_done"] == counts["blocks_planned"]


TestWork = WorkMachine.TestCase
TestWork.settings = settings(max_examples=200, stateful_step_count=20)
