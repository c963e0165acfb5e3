"""The master's arithmetic: from the uploads that arrived to a step and the next update."""

import math
import operator
from dataclasses import replace

import torch
from torch import nn

from ..codec import NonFiniteError, PayloadError
from ..common.errors import ModelLost
from ..tasks import Task
from ..training.config import EXACT, Config
from ..training.layout import Bytes, unpack_flags
from ..training.sampling import partition_sizes
from ..training.update import Update
from ..training.upload import Upload, check_upload, energy
from ..training.zeros import clear_zeros
from .assignment import PlanRequest, RoundPlan
from .blow_up import BlowUpWatch
from .codec_variance import CodecVariance
from .downlink import Downlink, UpdateLog
from .master_model import MasterModel
from .noise import NoiseEstimate, Term
from .outliers import OutlierCheck
from .round import Arrival, Outcome, Round, Step
from .scheduler.scheduler import Scheduler
from .scheduler.shard_scheduler import ShardScheduler
from .shard_decoder import Decoded, ShardDecoder
from .starting_point import starting_point

ENERGY_SAMPLE = 2**17  # about this many parameters estimate the length of a step


def _upload(arrival: Arrival) -> Upload:
    assert arrival.upload
    return arrival.upload


def _by_counts(weights: list[float], uploads: list[Upload]) -> list[float]:
    """Shift the weights towards the uploads in which the task's `mean_over` counted more. Their sum stays."""
    counts = [upload.count for upload in uploads if upload.count is not None]
    total = sum(map(operator.mul, weights, counts)) if len(counts) == len(uploads) else 0.0
    if total <= 0:
        return weights
    scale = sum(weights) / total
    return [weight * count * scale for weight, count in zip(weights, counts, strict=True)]


class Trainer:
    """The master's model, optimizer and scheduler.

    It holds three float32 vectors, whatever the number of workers: parameters, replica and accumulator.
    Local data adds those of `ShardDecoder`.
    """

    def __init__(self, task: Task, config: Config, *, probe: bool = False) -> None:
        """With `probe` the description holds a fixed batch's result, for comparing with workers."""
        self.config = config
        self.setup, self.description, self.warnings = starting_point(task, config, probe=probe)
        self.layout = layout = self.setup.layout
        self.float32_size = 4 * layout.size
        self.model = MasterModel(self.setup, config)
        self.parameters, self.optimizer = self.model.parameters, self.model.optimizer
        self.accumulator = torch.zeros_like(self.parameters)

        floor = self.setup.floor(config)
        self.variance = CodecVariance(config, layout.size, floor)
        self.codec = self.variance.codec
        self.downlink = Downlink(
            self.parameters, config.train.seed, floor, exact=config.coding.downlink_bits == EXACT
        )
        self.codec.warm()
        self.downlink.codec.warm()
        self.noise = NoiseEstimate()
        self.outliers = OutlierCheck(config, layout)
        self.blow_up = BlowUpWatch()
        self._shard_decoder: ShardDecoder | None = None
        self.scheduler: Scheduler
        if config.local:
            self.scheduler = ShardScheduler(config, self.variance, layout.min_batch)
            remembers = config.coding.scheme == "adaptive"
            self._shard_decoder = ShardDecoder(self.codec, layout, remembers=remembers)
        else:
            sizes = partition_sizes(config, self.setup.samples, layout.min_batch)
            self.scheduler = Scheduler(config, self.variance, sizes, layout.min_batch)

    @property
    def rounds_done(self) -> int:
        return self.downlink.version

    def new_update_log(self) -> UpdateLog:
        return UpdateLog(self.float32_size + self.layout.buffer_list.largest, self.rounds_done)

    def plan(self, request: PlanRequest) -> RoundPlan:
        if self.model.fault:
            raise self.model.fault
        plan = self.scheduler.plan(self.rounds_done + 1, request, self.noise.nu)
        if faulty := self.outliers.out_of_line & plan.assignments.keys():
            afresh = {name: replace(plan.assignments[name], start_afresh=True) for name in faulty}
            return replace(plan, assignments={**plan.assignments, **afresh})
        return plan

    def finish(self, closed: Round) -> Step:
        """Drop the uploads that are not usable, step, and learn from everyone's response."""
        for arrival in list(closed.counted):
            try:
                check_upload(_upload(arrival), arrival.response.assignment.bits, self.codec, self.layout)
            except PayloadError as error:
                outcome = Outcome.NON_FINITE if isinstance(error, NonFiniteError) else Outcome.INVALID
                self._discard(closed, arrival, outcome, str(error))
        closed.counted.sort(key=lambda arrival: arrival.name)  # so that the sums do not depend on the timing
        # Summing measures each upload. So only a round that has an outlier pays for decoding them twice.
        terms = self._sum(closed.plan, closed.counted)
        energies = [term.decoded_energy for term in terms]
        outliers = self.outliers.judge(closed.plan.round, closed.counted, energies, closed.plan.assignments)
        for arrival, why in outliers.items():
            self._discard(closed, arrival, Outcome.SET_ASIDE, why)
        terms = self._sum(closed.plan, closed.counted) if outliers else terms
        step = self._step(closed.plan, closed.counted, terms)
        self.scheduler.observe_round(closed, step)
        for arrival in closed.counted:
            arrival.upload = None  # or they would still be held while the next round's arrive
        return step

    def _discard(self, closed: Round, arrival: Arrival, outcome: Outcome, why: str) -> None:
        closed.discard(arrival, outcome, why)
        if arrival.response.assignment.serial:
            self.scheduler.observe(arrival.name, closed.responses[arrival.name])

    def _step(self, plan: RoundPlan, counted: list[Arrival], terms: list[Term]) -> Step:
        uploads = [_upload(arrival) for arrival in counted]
        nothing = all(upload.count == 0 for upload in uploads)  # nobody answered, or nothing counted
        squared, decoded = (math.nan, Decoded({}, [])) if nothing else self._decode(plan, counted, terms)
        if not math.isfinite(norm := math.sqrt(squared)):  # that, or the sum overflowed
            self.model.end_round(plan.round)
            return Step(self.downlink.stand_still())

        stride = self.layout.size // ENERGY_SAMPLE | 1
        before = self.parameters[::stride].clone() if plan.max_lag else None
        self.variance.sample(plan.round, self.accumulator.numpy())
        if (clip := self.optimizer.train.clip) and norm > clip:
            self.accumulator *= clip / norm
        layout, shares = self.layout, [each.weight or each.response.assignment.share for each in counted]
        weighted = [(share / sum(shares), upload) for share, upload in zip(shares, uploads, strict=True)]
        buffers = self.model.take_buffers((w, layout.buffer_list.unpack(u.buffers)) for w, u in weighted)
        stepped = self.model.step(plan.round, plan.utility, self.accumulator, decoded.used)

        try:
            if not math.isfinite(size := energy(self.parameters)):
                raise NonFiniteError
            packed = layout.buffer_list.pack(buffers | stepped.buffers)
            update = self.downlink.publish(plan.down_bits, packed, scratch=self.accumulator.numpy())
        except NonFiniteError:
            raise ModelLost(
                f"the parameters are not finite after round {plan.round}. Lower train.lr, or set train.clip."
            ) from None
        if update:
            moved = 0.0 if before is None else stride * energy(self.parameters[::stride] - before)
            update = replace(update, frozen=layout.frozen_list.pack(stepped.frozen), step_energy=moved)
        weights = _by_counts([weight for weight, _ in weighted], uploads)
        loss = sum(weight * upload.loss for weight, upload in zip(weights, uploads, strict=True))
        return Step(update, loss, stepped.rate, decoded.shards, math.sqrt(size))

    def _decode(self, plan: RoundPlan, counted: list[Arrival], terms: list[Term]) -> tuple[float, Decoded]:
        """Turn the accumulator's sum into the estimate. The first result is its squared norm."""
        if self._shard_decoder:
            self.scheduler.counted |= {arrival.name: plan.round for arrival in counted}
            decoded = self._shard_decoder.decode(plan, counted, self.accumulator)
            return energy(self.accumulator), decoded
        weighted = [(each.name, term) for each, term in zip(counted, terms, strict=True) if term.weight]
        self.scheduler.counted |= {name: plan.round for name, _ in weighted}
        squared, uploads = energy(self.accumulator), [_upload(arrival) for arrival in counted]
        if not self.config.coding.error_feedback:  # or an upload is not its batch's gradient
            self.noise.update([term for _, term in weighted], squared)
        if clear_zeros(self.accumulator.numpy(), [upload.zeros for upload in uploads]):
            squared = energy(self.accumulator)
        flags = [unpack_flags(upload.used, len(self.layout.trainable)) for upload in uploads]
        return squared, Decoded({}, [any(column) for column in zip(*flags, strict=True)])

    def _sum(self, plan: RoundPlan, counted: list[Arrival]) -> list[Term]:
        """Leave Σ weight · Q(gradient) in the accumulator.

        In lockstep the weights are the scheme's, from `planner/schemes.py`: by default share / (1 − p).
        In an overlapped round all weights are share / m, from `scheduler/overlapped.py`.
        """
        if not counted:
            return []
        total, terms = self.accumulator.zero_().numpy(), []
        in_lockstep = plan.decoder([each.name for each in counted if not each.response.assignment.serial])
        uploads = [_upload(arrival) for arrival in counted]
        weights = [
            each.weight if each.response.assignment.serial else in_lockstep[each.name] for each in counted
        ]
        for arrival, upload, weight in zip(counted, uploads, _by_counts(weights, uploads), strict=True):
            decoded = self.codec.accumulate(upload.payload, total, weight)
            terms.append(Term(weight, arrival.response.assignment.batch, upload.energy, decoded))
        return terms

    def snapshot(self) -> Update:
        snapshot = self.downlink.snapshot(self.layout.buffer_list.pack(self.layout.buffers()))
        return replace(snapshot, frozen=self.layout.frozen_list.pack(self.model.changed_frozen()))

    def frozen(self) -> Bytes:
        """All frozen parameters, for a worker that does not say which it has."""
        return self.layout.frozen_list.pack(self.layout.frozen)

    def export(self) -> nn.Module:
        return self.model.export()
