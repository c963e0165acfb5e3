"""From response times to the terms of the next rounds: the deadline, and each worker's batch, bits and p."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...planner import code
from ...planner.allocation import split_evenly
from ...planner.code import FloatArray, IntArray
from ...planner.deadline import candidates, choose_deadline
from ...planner.latency import BoolArray, late_curve, late_probability
from ...planner.planning import allocate, resolve_eta
from ...planner.schemes import SCHEMES
from ...training.config import Config
from ..codec_variance import CodecVariance
from .balancer import Balance
from .history import History

KNOWN = 3  # responses before a worker is judged
NEGLIGIBLE = 0.05  # of an even share; a worker below this that has never been on time gets none
WORTH_CHANGING = 1.002  # new widths must raise the utility by this factor


@dataclass(frozen=True)
class Terms:
    """Every array is in the order of `names`."""

    names: tuple[str, ...]
    deadline: float
    batches: IntArray
    bits: FloatArray
    settled: bool  # or else the widths are whole, and an allocator may divide their sum anew
    down_bits: float  # for the updates to come
    down_now: float  # of the one that is on its way, which p must reckon with
    p: FloatArray
    phi: FloatArray  # with η
    noise: FloatArray  # ν / b

    @property
    def costs(self) -> FloatArray:
        return code.costs(self.p, self.phi, self.noise)

    @property
    def utility(self) -> float:
        return float((1 / self.costs).sum())


@dataclass(frozen=True)
class Conditions:
    """What the terms depend on besides the workers."""

    deadline: float | None  # None: choose one
    shortest: float  # for a chosen one
    overhead: float  # the master's own seconds a round
    nu: float | None
    max_variance: float
    down_bits: float  # of the newest update


class Negotiator:
    def __init__(
        self,
        config: Config,
        distortion: CodecVariance,
        samples: int,
        min_batch: int,
        histories: Mapping[str, History],
    ) -> None:
        self.config, self.min_batch, self.histories = config, min_batch, histories
        self.scheme = SCHEMES[config.coding.scheme]
        self.given_p: Mapping[str, float] | None = None  # at a fixed deadline, in place of estimates
        self.widths, self.variance = distortion.codec.widths, distortion.at
        self._fractions = distortion.codec.finest is not None
        default_eta = "balanced" if config.coding.codec == "qsgd" else 1.0
        self.eta = default_eta if config.coding.eta is None else config.coding.eta
        self.full = config.train.batch_size == "full"
        self.total_batch = samples if config.train.batch_size == "full" else config.train.batch_size

    def draft(
        self,
        names: Sequence[str],
        conditions: Conditions,
        previous: Terms | None,
        balance: Balance | None = None,
    ) -> Terms:
        """Without a `balance` the batches are even. Widths that it leaves open stay as they were."""
        names, coding = tuple(names), self.config.coding
        if balance:
            batches = np.array([balance.batches[name] for name in names])
        else:
            batches = np.maximum(split_evenly(self.total_batch, len(names)), self.min_batch)
        settled = True
        if balance and balance.bits:
            bits = np.array([balance.bits[name] for name in names])
        elif coding.mean_bits < self.widths[0] or (self._fractions and coding.mean_bits * len(names) % 1):
            bits = np.full(len(names), coding.mean_bits)
        elif previous and previous.names == names and not previous.settled:
            bits, settled = previous.bits, False
        else:
            bits, settled = split_evenly(round(coding.mean_bits * len(names)), len(names)) * 1.0, False
        if not self.scheme.counts_noise:
            noise = np.zeros(len(names))
        elif self.full or conditions.nu is None:
            # A full gradient has no noise, but its work follows the share: another reason to spread it.
            noise = np.ones(len(names))
        else:
            noise = conditions.nu / batches
        unknown, down_bits = np.zeros(len(names)), balance.down_bits if balance else coding.mean_down_bits
        if balance:
            conditions = replace(conditions, max_variance=balance.max_variance)
        terms = Terms(
            names, 0.0, batches, bits, settled, down_bits, conditions.down_bits, unknown, unknown, noise
        )
        return self.with_batches(terms, batches, conditions)

    def with_batches(self, terms: Terms, batches: IntArray, conditions: Conditions) -> Terms:
        """The deadline, and p, for these batches."""
        terms = replace(terms, batches=batches)
        return self._estimate(
            replace(terms, deadline=conditions.deadline or self._deadline(terms, conditions))
        )

    def hopeless(self, terms: Terms) -> BoolArray:
        """Who would never have made this deadline, and is not worth waiting for."""
        never = [
            len(times) >= KNOWN and not (answered & (times <= terms.deadline)).any()
            for times, answered in self._times(terms)
        ]
        return np.asarray(never & (code.shares(terms.costs) * len(never) < NEGLIGIBLE))

    def allocate_bits(self, terms: Terms) -> Terms:
        """Wider uploads take longer, so new widths stand only if they still win with p estimated for them."""
        if terms.settled or not self.scheme.allocates_bits:
            return terms
        bits = allocate(
            terms.p,
            int(terms.bits.sum()),
            variance=self.variance,
            widths=self.widths,
            eta=self._eta(terms.p, terms.bits),
            allocator=self.config.coding.allocator,
            noise=terms.noise,
        )
        if (bits == terms.bits).all():
            return terms
        changed = self._estimate(replace(terms, bits=bits.astype(np.float64)))
        return changed if changed.utility > terms.utility * WORTH_CHANGING else terms

    def _times(self, terms: Terms) -> list[tuple[FloatArray, BoolArray]]:
        loads = zip(terms.names, terms.batches, terms.bits, strict=True)
        seen = [self.histories[name].times(batch, bits, terms.down_now) for name, batch, bits in loads]
        return [(np.maximum(times, 0.0), answered) for times, answered in seen]

    def _eta(self, p: FloatArray, bits: FloatArray) -> float:
        return resolve_eta(self.eta, p, float(bits.mean()), self.variance)

    def _true_phi(self, terms: Terms) -> FloatArray:
        return np.array([self.variance(bits) for bits in terms.bits])

    def _estimate(self, terms: Terms) -> Terms:
        model = self.config.cluster.latency_model
        if self.given_p:
            p = np.array([self.given_p[name] for name in terms.names])
        else:
            p = np.array([late_probability(*seen, terms.deadline, model) for seen in self._times(terms)])
        return replace(terms, p=p, phi=self._eta(p, terms.bits) * self._true_phi(terms))

    def _deadline(self, terms: Terms, conditions: Conditions) -> float:
        cluster = self.config.cluster
        times = candidates(cluster.max_deadline)
        late = np.array([late_curve(*seen, times, cluster.latency_model) for seen in self._times(terms)])
        best = choose_deadline(
            times,
            late,
            self._true_phi(terms),
            np.zeros_like(terms.noise) if self.full else terms.noise,
            overhead=conditions.overhead,
            max_variance=conditions.max_variance,
        )
        return max(best, conditions.shortest)
