"""Plan each round from what earlier rounds showed: who gets a share, who gets trial work, and of what."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...planner import code
from ...planner.allocation import split_evenly
from ...planner.code import FloatArray, IntArray
from ...planner.pace import DOWN
from ...planner.schemes import Code, Setting
from ...training.config import Config
from ...training.seeds import SeedUse, derive
from ..assignment import Assignment, Response, RoundPlan
from ..codec_variance import CodecVariance
from .balancer import Balancer
from .history import History
from .seating import Seating
from .terms import KNOWN, Conditions, Negotiator, Terms

REPLAN_EVERY = 10  # rounds, once the histories are long
TRIAL_EVERY = 10
RAISED_FOR = 10  # rounds for which a doubled deadline stands
# After an outage every p is near 1, and a recovery would multiply the step by dozens. So until some worker
# has this many on-time answers to its name, a round's weights add up to no more than the cap.
PROOF, UNPROVEN_CAP = 8, 2.0
REMEMBERED = 1000  # departed workers whose histories are kept


@dataclass(frozen=True)
class _Standing:
    """Terms that hold for several rounds, and what follows from them."""

    available: tuple[str, ...]
    until: int
    terms: Terms
    code: Code
    shares: FloatArray
    held: dict[int, tuple[tuple[int, ...], tuple[float, ...]]]  # partitions and α, for each row with work
    left_out: dict[str, float]  # p, by name
    trial_batch: int | None
    proven: bool


def _decode(standing: _Standing, arrived: Collection[str]) -> dict[str, float]:
    names, p, decode, present = standing.terms.names, standing.terms.p, standing.code.decode, set(arrived)
    here = np.array([name in present for name in names])
    weights = decode(here, p)
    if not standing.proven:
        cap = UNPROVEN_CAP * max(1.0, decode(here, np.zeros_like(p)).sum())
        weights *= cap / max(weights.sum(), cap)
    return {names[i]: float(weights[i]) for i in np.flatnonzero(here)}


class Assigner:
    def __init__(self, config: Config, distortion: CodecVariance, sizes: IntArray, min_batch: int) -> None:
        self.config, self.sizes = config, sizes
        self.histories: defaultdict[str, History] = defaultdict(History)
        self.negotiator = Negotiator(config, distortion, int(sizes.sum()), min_batch, self.histories)
        self._last_work: dict[str, int] = {}
        balancer = Balancer(config, min_batch, self.histories, distortion)
        self.seating = Seating(self.negotiator, balancer, self._last_work)
        self.down_bits = 0.0  # of the newest update
        self.overhead = 0.0
        self.counted: dict[str, int] = {}  # the newest round in which each worker's upload had a weight
        self._standing: _Standing | None = None
        self._raised = (0.0, 0)  # the shortest deadline allowed, and until which round
        self._stale = False

    def observe(self, name: str, response: Response) -> None:
        if self.negotiator.given_p:
            return
        history = self.histories[name]
        self._stale |= history.add(response) or len(history) == KNOWN
        self._stale |= response.answered and not response.assignment.share and history.answers() == KNOWN

    def observe_overhead(self, seconds: float) -> None:
        """The master's own time in a round. It falls at once and rises slowly, past any one slow step."""
        self.overhead = min(seconds, 0.9 * self.overhead + 0.1 * seconds)

    def restore(self, histories: Mapping[str, FloatArray]) -> None:
        self.histories.update({name: History(rows) for name, rows in histories.items()})

    def double_deadline(self, plan: RoundPlan) -> None:
        self._raised = min(2 * plan.deadline, self.config.cluster.max_deadline), plan.round + RAISED_FOR
        self._stale = True

    def plan(
        self, number: int, available: Sequence[str], busy: Collection[str], nu: float | None
    ) -> RoundPlan:
        """`available` workers are in step with the model; `busy` ones still have trial work."""
        standing, names = self._standing, tuple(sorted(available))
        if standing and standing.terms.down_now != self.down_bits and self._links_count(standing.terms):
            standing = replace(standing, until=number)
        if self._stale or not standing or standing.available != names or number >= standing.until:
            standing = self._standing = self._replan(number, names, nu)
            self._stale = False
        terms = standing.terms
        assignments = {
            terms.names[i]: self._assignment(number, terms.names[i], i, standing, i, standing.shares[i])
            for i in standing.held
        }
        due = [
            name
            for name in standing.left_out
            if name not in busy
            and (self.histories[name].unproven(KNOWN) or number - self._last_work.get(name, 0) >= TRIAL_EVERY)
        ]
        lightest = min(standing.held, key=lambda i: (terms.batches[i], terms.bits[i]))
        trials = {
            name: self._assignment(number, name, seat, standing, lightest, 0.0)
            for seat, name in enumerate(due, start=len(terms.names))
        }
        self._last_work.update(dict.fromkeys([*assignments, *trials], number))
        utility = float((1 / code.costs(terms.p, terms.phi)).sum())
        return RoundPlan(
            number, terms.deadline, assignments, trials, terms.down_bits, utility, partial(_decode, standing)
        )

    def _links_count(self, terms: Terms) -> bool:
        return any(self.histories[name].pace.slopes[DOWN] for name in terms.names)

    def _assignment(
        self, number: int, name: str, seat: int, standing: _Standing, row: int, share: float
    ) -> Assignment:
        terms, (partitions, weights) = standing.terms, standing.held[row]
        return Assignment(
            round=number,
            partitions=partitions,
            weights=weights,
            batch=int(terms.batches[row]) if share else self._trial_batch(name, standing, row),
            bits=float(terms.bits[row]),
            seed=derive(self.config.train.seed, SeedUse.ASSIGNMENT, number, seat),
            next_seed=derive(self.config.train.seed, SeedUse.ASSIGNMENT, number + 1, seat),
            counted=self.counted.get(name, 0),
            share=float(share),
            p=float(terms.p[row]) if share else standing.left_out[name],
            deadline=terms.deadline,
            down_bits=self.down_bits,
        )

    def _trial_batch(self, name: str, standing: _Standing, row: int) -> int:
        if not standing.trial_batch:
            return int(standing.terms.batches[row])
        # Timed on small batches alone, a worker's fixed cost would pass for a high cost of each sample.
        even = self.negotiator.total_batch // len(standing.available)
        return max(standing.trial_batch, even if self.histories[name].needs_timing_at(even, KNOWN) else 0)

    def _replan(self, number: int, available: tuple[str, ...], nu: float | None) -> _Standing:
        self._forget(available)
        seen = {name: len(self.histories[name]) for name in available}
        starting = max(seen.values()) < KNOWN  # these rounds wait for everyone
        shortest = self._raised[0] if number <= self._raised[1] else 0.0
        deadline = self._set_deadline(available, starting, shortest)
        conditions = Conditions(
            deadline, shortest, self.overhead, nu, self.config.cluster.max_variance, self.down_bits
        )
        previous = self._standing.terms if self._standing else None

        # A newcomer's p is a guess, so it does trial work first, unless everyone is new.
        names = [name for name in available if starting or seen[name] >= KNOWN]
        for name in names:
            self.histories[name].refit()
        if starting:
            seated = self.seating.evenly(names, conditions, previous)
        else:
            seated = self.seating.choose(number, names, conditions, previous, changed=self._stale)
        terms = self.negotiator.allocate_bits(seated.terms)

        coding, seed = self.config.coding, derive(self.config.train.seed, SeedUse.CODE)
        built = self.negotiator.scheme.build(
            Setting(terms.p, terms.costs, len(self.sizes), coding.redundancy, seed)
        )
        if self.negotiator.full:  # the shares are from an even split of the work, or they would swing
            terms = self.negotiator.with_batches(terms, (built.alpha > 0) @ self.sizes, conditions)
        elif not (holders := built.alpha.any(axis=1)).all():
            batches = terms.batches.copy()
            batches[holders] = split_evenly(int(batches.sum()), int(holders.sum()))
            terms = self.negotiator.with_batches(terms, batches, conditions)
        held = {
            i: (tuple(np.flatnonzero(row).tolist()), tuple(row[row > 0].tolist()))
            for i, row in enumerate(built.alpha)
            if row.any()
        }
        left_out = {name: 0.0 for name in available if not starting and seen[name] < KNOWN} | seated.left_out
        left_out |= {name: float(terms.p[i]) for i, name in enumerate(terms.names) if i not in held}
        histories = [self.histories[terms.names[i]] for i in held]
        lasts = int(np.clip(min(map(len, histories)) // 10, 1, REPLAN_EVERY))
        proven = any(history.on_time_answers() >= PROOF for history in histories)
        if self.negotiator.given_p:
            left_out, lasts, proven = {}, REPLAN_EVERY, True
        until = number + (1 if seated.taking_turns else lasts)
        return _Standing(
            available, until, terms, built, built.shares, held, left_out, seated.trial_batch, proven
        )

    def _set_deadline(self, available: Sequence[str], starting: bool, shortest: float) -> float | None:
        """The deadline where it is not optimised: the user's own, or a generous one while times are few."""
        cluster = self.config.cluster
        if cluster.deadline != "auto":
            return cluster.deadline
        slowest = max(self.histories[name].slowest_answer() for name in available)
        if slowest and not starting:
            return None
        limit = min(cluster.first_deadline, cluster.max_deadline)
        if slowest:
            limit = min(max(min(limit, 10 * slowest), 2 * slowest, min(limit, 2.0)), cluster.max_deadline)
        return max(limit, shortest)

    def _forget(self, available: Collection[str]) -> None:
        if len(self.histories) > len(available) + REMEMBERED:
            gone = sorted(self.histories.keys() - available, key=lambda name: self._last_work.get(name, 0))
            for name in gone[:-REMEMBERED]:
                del self.histories[name]
                self._last_work.pop(name, None)
                self.counted.pop(name, None)
