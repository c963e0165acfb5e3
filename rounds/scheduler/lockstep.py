"""The paper's round, with every gradient at the current replica: its deadline, p, bits and code."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...planner import code
from ...planner.allocation import split_evenly
from ...planner.code import FloatArray, IntArray
from ...planner.deadline import candidates, choose_deadline
from ...planner.latency import BoolArray, late_curve, late_probability
from ...planner.planning import allocate, resolve_eta
from ...planner.schemes import SCHEMES, Code, Setting
from ...training.config import Config
from ...training.seeds import SeedUse, derive
from ..assignment import Assignment, RoundPlan
from ..codec_variance import CodecVariance
from .loads import Loads
from .timings import MIN_RESPONSES, Timings

NEGLIGIBLE_SHARE = 0.05  # of an even one; a worker below this that is never on time gets none
RECENT_RESPONSES = 100  # that "never" looks at
MIN_BITS_GAIN = 1.002  # other bits must raise the utility by this factor
# After an outage every p is near 1, and a recovery would multiply the step by dozens. So until some worker
# has this many on-time answers, a round's weights add up to no more than the cap.
MIN_ON_TIME_ANSWERS, EARLY_WEIGHT_CAP = 8, 2.0

# Why a worker has no share.
NEVER_ON_TIME = "it fails or misses the deadline every time"
NO_TURN = "the batch is too small for everyone, so the workers take turns"
NO_PARTITION = "the scheme gives it no partition"


@dataclass(frozen=True)
class Conditions:
    """What a plan depends on besides the workers."""

    deadline: float | None  # None: choose one
    shortest: float  # for a chosen one
    step_seconds: float  # the master's own time in a round
    nu: float | None
    down_bits: float  # of the update that is on its way, which p must reckon with
    last_work: Mapping[str, int]  # the round of each worker's, for taking turns


@dataclass(frozen=True)
class Draft:
    """The batches and bits of some workers, and the deadline and costs that follow."""

    names: tuple[str, ...]
    batches: IntArray
    bits: FloatArray
    noise: FloatArray  # ν / b
    deadline: float
    p: FloatArray
    phi: FloatArray  # with η
    bits_are_free: bool = False  # the links are no limit, so the allocator may move them

    @property
    def costs(self) -> FloatArray:
        return code.costs(self.p, self.phi, self.noise)

    def assignment(self, i: int, alpha: FloatArray, share: float) -> Assignment:
        """Worker i's, without a round or seeds."""
        partitions, weights = tuple(np.flatnonzero(alpha).tolist()), tuple(alpha[alpha > 0].tolist())
        work = (0, partitions, weights, int(self.batches[i]), float(self.bits[i]), 0, 0, 0)
        return Assignment(*work, share=float(share), p=float(self.p[i]), deadline=self.deadline)


def _weights(draft: Draft, built: Code, capped: bool, arrived: Collection[str]) -> dict[str, float]:
    present = set(arrived)
    here = np.array([name in present for name in draft.names])
    weights = built.decode(here, draft.p)
    if capped:
        cap = EARLY_WEIGHT_CAP * max(1.0, built.decode(here, np.zeros_like(draft.p)).sum())
        weights *= cap / max(weights.sum(), cap)
    return {draft.names[i]: float(weights[i]) for i in np.flatnonzero(here)}


class LockstepPlanner:
    """The paper's planner, fed with estimates from the workers' timings."""

    def __init__(
        self,
        config: Config,
        variance: CodecVariance,
        sizes: IntArray,
        min_batch: int,
        timings: Mapping[str, Timings],
    ) -> None:
        self.config, self.variance, self.sizes, self.timings = config, variance, sizes, timings
        self.scheme, self.full = SCHEMES[config.coding.scheme], config.train.batch_size == "full"
        self.given_p: Mapping[str, float] | None = None  # at a fixed deadline, in place of estimates
        self.total = int(sizes.sum()) if config.train.batch_size == "full" else config.train.batch_size
        self.min_batch = min_batch
        self._allocated: dict[
            tuple[str, ...], FloatArray
        ] = {}  # the newest bits, by the workers that got them

    def plan_loads(self, names: list[str], loads: Loads, given: Conditions) -> tuple[RoundPlan, list[str]]:
        """The plan, and those in it who are not worth waiting for."""
        draft = self.draft_team(names, loads.batches, loads.bits, given)
        return self.finish(draft, loads.down_bits, given), self.never_on_time(draft, given)

    def draft_team(self, names: list[str], batches: IntArray, bits: FloatArray, given: Conditions) -> Draft:
        """For those with a batch."""
        team = batches > 0
        names = [name for name, chosen in zip(names, team, strict=True) if chosen]
        usual = bool((bits[team] == self.config.coding.mean_bits).all())
        draft = self.draft(names, batches[team], self._usual_bits(names) if usual else bits[team], given)
        return replace(draft, bits_are_free=usual)

    def finish(self, draft: Draft, down_bits: float, given: Conditions) -> RoundPlan:
        return self._build(
            self._allocate_bits(draft, given) if draft.bits_are_free else draft, down_bits, given
        )

    def plan_evenly(self, names: list[str], given: Conditions) -> RoundPlan:
        """Even batches for those who are ever on time, and for no more of them than the batch allows."""

        def draft_for(chosen: list[str]) -> Draft:
            batches = np.maximum(split_evenly(self.total, len(chosen)), self.min_batch)
            return self.draft(chosen, batches, self._usual_bits(chosen), given)

        draft, seats = draft_for(names), len(names) if self.full else self.total // self.min_batch
        hopeless = set(self.never_on_time(draft, given))
        by_turn = sorted(names, key=lambda name: given.last_work.get(name, 0))
        seated = sorted([name for name in by_turn if name not in hopeless][:seats])
        if seated != names:  # the rest must take on the batches of those who go, which may make them late
            fewer = draft_for(seated)
            draft = fewer if len(names) > seats or self._utility(fewer) >= self._utility(draft) / 2 else draft
        plan = self._build(self._allocate_bits(draft, given), self.config.coding.mean_down_bits, given)
        unseated = {name: NEVER_ON_TIME if name in hopeless else NO_TURN for name in names}
        return replace(plan, left_out={**unseated, **plan.left_out})

    def fixed_deadline(self, names: Sequence[str], starting: bool, shortest: float) -> float | None:
        """The deadline where it is not optimised: the user's own, or a generous one while times are few."""
        cluster = self.config.cluster
        if cluster.deadline != "auto":
            return cluster.deadline
        slowest = max(self.timings[name].slowest_answer() for name in names)
        if slowest and not starting:
            return None
        limit = min(cluster.first_deadline, cluster.max_deadline)
        if slowest:
            limit = min(max(min(limit, 10 * slowest), 2 * slowest, min(limit, 2.0)), cluster.max_deadline)
        return max(limit, shortest)

    def _usual_bits(self, names: Sequence[str]) -> FloatArray:
        """As the allocator last gave them, so that it need only improve on those; or else even."""
        count = len(names)
        if tuple(names) in self._allocated:
            return self._allocated[tuple(names)]
        mean, codec = self.config.coding.mean_bits, self.variance.codec
        if mean < codec.widths[0] or (codec.finest and mean * count % 1):
            return np.full(count, mean)
        return split_evenly(round(mean * count), count).astype(np.float64)

    def draft(self, names: Sequence[str], batches: IntArray, bits: FloatArray, given: Conditions) -> Draft:
        noise = np.zeros(len(names))
        if self.scheme.counts_noise:
            # A full gradient has no noise, but its work follows the share: another reason to spread it.
            noise = np.ones(len(names)) if self.full or given.nu is None else given.nu / batches
        draft = Draft(tuple(names), batches, bits, noise, 0.0, np.zeros(len(names)), np.zeros(len(names)))
        return self._with_p(replace(draft, deadline=given.deadline or self._deadline(draft, given)), given)

    def never_on_time(self, draft: Draft, given: Conditions) -> list[str]:
        """Who would have missed this deadline every time of late, and is not worth waiting for."""
        never = [
            len(times) >= MIN_RESPONSES
            and not (answered & (times <= draft.deadline))[-RECENT_RESPONSES:].any()
            for times, answered in self._times(draft, given)
        ]
        negligible = code.shares(draft.costs) * len(never) < NEGLIGIBLE_SHARE
        return [draft.names[i] for i in np.flatnonzero(never & negligible)]

    def _allocate_bits(self, draft: Draft, given: Conditions) -> Draft:
        """More bits take longer, so other bits stand only if they still win with p estimated for them."""
        if not self.scheme.allocates_bits or (draft.bits % 1).any():
            return draft
        bits = self._best_bits(draft)
        if (bits == draft.bits).all():
            return draft
        changed = self._with_p(replace(draft, bits=bits.astype(np.float64)), given)
        if self._utility(changed) <= self._utility(draft) * MIN_BITS_GAIN:
            return draft
        self._allocated = {draft.names: changed.bits}
        return changed

    def _best_bits(self, draft: Draft) -> IntArray:
        return allocate(
            draft.p,
            int(draft.bits.sum()),
            variance=self.variance.at,
            widths=self.variance.codec.widths,
            eta=self._eta(draft.p, draft.bits),
            allocator=self.config.coding.allocator,
            noise=draft.noise,
        )

    def _utility(self, draft: Draft) -> float:
        return float((1 / draft.costs).sum())

    def _build(self, draft: Draft, down_bits: float, given: Conditions) -> RoundPlan:
        coding, seed = self.config.coding, derive(self.config.train.seed, SeedUse.CODE)
        built = self.scheme.build(Setting(draft.p, draft.costs, len(self.sizes), coding.redundancy, seed))
        holders, batches = np.asarray(built.alpha.any(axis=1)), draft.batches.copy()
        if self.full:  # the shares are from an even split of the work, or they would swing
            batches = (built.alpha > 0) @ self.sizes
        elif not holders.all():
            batches[holders] = split_evenly(int(batches.sum()), int(holders.sum()))
        if (batches != draft.batches).any():
            draft = self.draft(draft.names, batches, draft.bits, given)
        answers = max(self.timings[draft.names[i]].on_time_answers() for i in np.flatnonzero(holders))
        decoder = partial(_weights, draft, built, not self.given_p and answers < MIN_ON_TIME_ANSWERS)
        shares, assignments, left_out = built.shares, {}, {}
        for i, name in enumerate(draft.names):
            if holders[i]:
                assignments[name] = draft.assignment(i, built.alpha[i], shares[i])
            else:
                left_out[name] = NEVER_ON_TIME if draft.p[i] == 1 else NO_PARTITION
        utility = float((1 / code.costs(draft.p, draft.phi)).sum())
        return RoundPlan(0, draft.deadline, assignments, {}, down_bits, utility, decoder, left_out=left_out)

    def _times(self, draft: Draft, given: Conditions) -> list[tuple[FloatArray, BoolArray]]:
        loads = zip(draft.names, draft.batches, draft.bits, strict=True)
        return [self.timings[name].times(batch, bits, given.down_bits) for name, batch, bits in loads]

    def _eta(self, p: FloatArray, bits: FloatArray) -> float:
        coding = self.config.coding
        default = "balanced" if coding.codec == "qsgd" else 1.0
        return resolve_eta(
            default if coding.eta is None else coding.eta, p, float(bits.mean()), self.variance.at
        )

    def _phi(self, draft: Draft) -> FloatArray:
        return np.array([self.variance.at(bits) for bits in draft.bits])

    def _with_p(self, draft: Draft, given: Conditions) -> Draft:
        model = self.config.cluster.latency_model
        if self.given_p:
            p = np.array([self.given_p[name] for name in draft.names])
        else:
            p = np.array(
                [late_probability(*seen, draft.deadline, model) for seen in self._times(draft, given)]
            )
        return replace(draft, p=p, phi=self._eta(p, draft.bits) * self._phi(draft))

    def _late(self, draft: Draft, given: Conditions, times: FloatArray) -> FloatArray:
        """(worker, time): the chance of taking longer."""
        model = self.config.cluster.latency_model
        return np.array([late_curve(*seen, times, model) for seen in self._times(draft, given)])

    def _deadline(self, draft: Draft, given: Conditions) -> float:
        cluster = self.config.cluster
        times = candidates(cluster.max_deadline)
        late = self._late(draft, given, times)
        noise = np.zeros_like(draft.noise) if self.full else draft.noise
        limits = {"overhead": given.step_seconds, "max_variance": cluster.max_variance}
        return max(choose_deadline(times, late, self._phi(draft), noise, **limits), given.shortest)
