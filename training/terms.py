"""From response times to the terms of the next rounds: the deadline, and each worker's batch, bits and p."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..planner import code
from ..planner.code import FloatArray, IntArray
from ..planner.deadline import candidates, choose_deadline
from ..planner.latency import BoolArray, late_curve, late_probability
from ..planner.planning import allocate, resolve_eta
from ..planner.schemes import SCHEMES
from .config import Config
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
    bits: IntArray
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


def split_evenly(total: int, parts: int) -> IntArray:
    return np.array(total // parts + (np.arange(parts) < total % parts), dtype=np.int64)


class Negotiator:
    def __init__(
        self, config: Config, dimension: int, samples: int, min_batch: int, histories: Mapping[str, History]
    ) -> None:
        self.config, self.min_batch, self.histories = config, min_batch, histories
        self.scheme = SCHEMES[config.coding.scheme]
        self.given_p: Mapping[str, float] | None = None  # at a fixed deadline, in place of estimates
        self.codec = config.coding.uplink()
        self.variance = partial(self.codec.variance, dimension=dimension)
        self.phi = {bits: self.variance(bits) for bits in self.codec.widths}
        default_eta = "balanced" if config.coding.codec == "qsgd" else 1.0
        self.eta = default_eta if config.coding.eta is None else config.coding.eta
        self.full = config.train.batch_size == "full"
        self.total_batch = samples if config.train.batch_size == "full" else config.train.batch_size

    def draft(self, names: Sequence[str], conditions: Conditions, previous: Terms | None = None) -> Terms:
        """Terms with even batches, and with the previous widths if the workers are the same."""
        names = tuple(names)
        batches = np.maximum(split_evenly(self.total_batch, len(names)), self.min_batch)
        if previous and previous.names == names:
            bits = previous.bits
        else:
            bits = split_evenly(round(self.config.coding.mean_bits * len(names)), len(names))
        if not self.scheme.counts_noise:
            noise = np.zeros(len(names))
        elif self.full or conditions.nu is None:
            # A full gradient has no noise, but its work follows the share: another reason to spread it.
            noise = np.ones(len(names))
        else:
            noise = conditions.nu / batches
        unknown = np.zeros(len(names))
        return self.with_batches(
            Terms(names, 0.0, batches, bits, unknown, unknown, noise), batches, conditions
        )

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
        if not self.scheme.allocates_bits:
            return terms
        bits = allocate(
            terms.p,
            int(terms.bits.sum()),
            variance=self.variance,
            widths=self.codec.widths,
            eta=self._eta(terms.p, terms.bits),
            allocator=self.config.coding.allocator,
            noise=terms.noise,
        )
        if (bits == terms.bits).all():
            return terms
        changed = self._estimate(replace(terms, bits=bits))
        return changed if changed.utility > terms.utility * WORTH_CHANGING else terms

    def _times(self, terms: Terms) -> list[tuple[FloatArray, BoolArray]]:
        return [
            self.histories[name].times(int(batch), int(bits))
            for name, batch, bits in zip(terms.names, terms.batches, terms.bits, strict=True)
        ]

    def _eta(self, p: FloatArray, bits: IntArray) -> float:
        return resolve_eta(self.eta, p, float(bits.mean()), self.variance)

    def _true_phi(self, terms: Terms) -> FloatArray:
        return np.array([self.phi[bits] for bits in terms.bits])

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
            max_variance=cluster.max_variance,
        )
        return max(best, conditions.shortest)
