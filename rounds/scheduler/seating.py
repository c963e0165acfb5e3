"""Who takes part in the next rounds, and with what load."""

import logging
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .balancer import Balance, Balancer
from .loads import SMALLEST
from .terms import KNOWN, Conditions, Negotiator, Terms

log = logging.getLogger(__name__)

REBALANCE_EVERY = 30  # rounds, once the histories are long


class Seated(NamedTuple):
    terms: Terms
    left_out: dict[str, float]  # the p of those who get no seat, not even in their turn
    taking_turns: bool = False
    trial_batch: int | None = None  # None: that of the lightest seat


class Seating:
    def __init__(self, negotiator: Negotiator, balancer: Balancer, last_work: Mapping[str, int]) -> None:
        self.negotiator, self.balancer, self._last_work = negotiator, balancer, last_work
        self.seats = None if negotiator.full else negotiator.total_batch // negotiator.min_batch
        self._balanced: tuple[Balance | None, set[str], int] = None, set(), 0  # among whom, and until when
        self._told_of_turns = self._told_of_trials = False

    def choose(
        self, number: int, names: list[str], conditions: Conditions, previous: Terms | None, *, changed: bool
    ) -> Seated:
        """`changed` says that some worker no longer behaves as it did."""
        if not (balance := self._balance(number, names, conditions, changed)):
            return self.evenly(names, conditions, previous)
        terms = self.negotiator.draft(list(balance.batches), conditions, previous, balance)
        if terms.p.min() > 0.5:  # the whole batch may be too much for those who could be on time
            evenly = self.evenly(names, conditions, previous)
            if evenly.terms.utility > 2 * terms.utility:
                return evenly
        if len(balance.batches) < len(names) and not self._told_of_trials:
            self._told_of_trials = True
            log.info(
                "training is quicker with %d of %d workers, so the others get trial work for now",
                *(len(balance.batches), len(names)),
            )
        # A trial asks whether the worker could be on time at all, so it is the least that a seat would get.
        least = max(self.negotiator.min_batch, round(self.negotiator.total_batch / len(names) * SMALLEST))
        return Seated(terms, {name: 1.0 for name in names if name not in balance.batches}, trial_batch=least)

    def _balance(
        self, number: int, names: list[str], conditions: Conditions, changed: bool
    ) -> Balance | None:
        negotiator = self.negotiator
        if negotiator.config.coding.scheme != "adaptive" or self.seats is None or len(names) > self.seats:
            return None
        balance, among, until = self._balanced
        if not balance or changed or number >= until or not balance.batches.keys() <= set(names) <= among:
            balance = self.balancer.balance(
                names, negotiator.total_batch, conditions.nu, conditions.deadline, conditions.overhead
            )
            evidence = max(len(negotiator.histories[name]) for name in names)
            self._balanced = balance, set(names), number + int(np.clip(evidence // 2, KNOWN, REBALANCE_EVERY))
        return balance

    def evenly(self, names: list[str], conditions: Conditions, previous: Terms | None) -> Seated:
        terms = self.negotiator.draft(names, conditions, previous)
        hopeless = self.negotiator.hopeless(terms)
        left_out = {names[i]: float(terms.p[i]) for i in np.flatnonzero(hopeless)}
        hopeful = [name for name in names if name not in left_out]
        seated = sorted(sorted(hopeful, key=lambda name: self._last_work.get(name, 0))[: self.seats])
        if seated == names:
            return Seated(terms, {})
        if (turns := len(seated) < len(hopeful)) and not self._told_of_turns:
            self._told_of_turns = True
            log.warning(
                "train.batch_size = %s gives a usable batch to only %s of %d workers, so they take turns",
                *(self.negotiator.total_batch, self.seats, len(hopeful)),
            )
        # The rest must take on the batches of those who go, which may make them late in their turn.
        fewer = self.negotiator.draft(seated, conditions, previous)
        if (self.seats and len(names) > self.seats) or fewer.utility >= terms.utility / 2:
            return Seated(fewer, left_out, turns)
        return Seated(terms, {})
