"""The master's arithmetic: from the uploads that arrived to a step and the next update."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import nn

from ..codec import NonFiniteError, PayloadError
from ..common.errors import InputError, ModelLost
from ..tasks import Task
from ..tasks.loading import explain, users_code
from ..training.config import EXACT, Config
from ..training.description import Description, describe_setup, describe_tensors, first_difference
from ..training.layout import Bytes, Layout, average_buffers, unpack_flags
from ..training.optimizer import Optimizer, OuterOptimizer
from ..training.sampling import partition_sizes
from ..training.setup import Setup, new_model, set_up
from ..training.update import Update
from ..training.upload import Upload, check_upload, energy
from .assignment import PlanRequest, RoundPlan
from .codec_variance import CodecVariance
from .downlink import Downlink, UpdateLog
from .noise import Arrival, NoiseEstimate
from .round import Outcome, Round, Step
from .scheduler.assigner import Assigner


def _initialized(task: Task, config: Config) -> tuple[Setup, Description]:
    """The layout is taken again after `initialize`, which may have put new tensors in place of the old."""
    setup = set_up(task, config)
    description = describe_setup(setup)
    with users_code("the task's initialize()"), torch.no_grad():
        task.initialize(setup.model)
    setup = replace(setup, layout=Layout(setup.model))
    changed = description.model_copy(update={"tensors": describe_tensors(setup.layout)})
    if difference := first_difference(changed, description, owner="a worker's"):
        raise InputError(
            f"the task's initialize() may only change values, but {difference} Do the rest in model()."
        )
    return setup, description


class Trainer:
    """The master's model, optimizer and scheduler.

    It holds three float32 vectors, whatever the number of workers: parameters, replica and accumulator.
    """

    def __init__(self, task: Task, config: Config) -> None:
        self.config = config
        self.setup, self.description = _initialized(task, config)
        self.layout = layout = self.setup.layout
        self.float32_size = 4 * layout.size

        # The model's parameters become views of one vector, so that a 16-bit model takes small steps too.
        self.parameters = torch.empty(layout.size, dtype=torch.float32)
        for parameter, part in layout.views(self.parameters):
            parameter.data = part.copy_(parameter.detach())
        self.accumulator = torch.zeros_like(self.parameters)
        self._gradients = list(layout.views(self.accumulator))
        self.optimizer = (OuterOptimizer if config.train.local_steps > 1 else Optimizer)(
            self.setup, config.train
        )

        floor = self.setup.floor(config)
        self.distortion = CodecVariance(config, layout.size, floor)
        self.codec = self.distortion.codec
        self.downlink = Downlink(
            self.parameters, config.train.seed, floor, exact=config.coding.downlink_bits == EXACT
        )
        self.codec.warm()
        self.downlink.codec.warm()
        self.noise = NoiseEstimate()
        sizes = partition_sizes(config, self.setup.samples, layout.min_batch)
        self.assigner = Assigner(config, self.distortion, sizes, layout.min_batch)

    @property
    def rounds_done(self) -> int:
        return self.downlink.version

    def new_update_log(self) -> UpdateLog:
        return UpdateLog(self.float32_size + self.layout.buffer_list.largest, self.rounds_done)

    def plan(self, request: PlanRequest) -> RoundPlan:
        self.assigner.observe_overhead(request.step_seconds)
        if request.too_short:
            self.assigner.double_deadline(request.too_short)
        for name, response in request.late_responses:
            self.assigner.observe(name, response)
        return self.assigner.plan(self.rounds_done + 1, request.ready, request.busy, self.noise.nu)

    def finish(self, closed: Round) -> Step:
        """Drop the uploads that are not usable, learn from everyone's response, and step."""
        for name, upload in list(closed.uploads.items()):
            try:
                check_upload(upload, closed.plan.assignments[name].bits, self.codec, self.layout)
            except PayloadError as error:
                outcome = Outcome.NON_FINITE if isinstance(error, NonFiniteError) else Outcome.INVALID
                closed.reject(name, outcome, str(error))
        for name, response in closed.responses.items():
            self.assigner.observe(name, response)
        step = self._step(closed.plan, closed.uploads)
        self.assigner.down_bits = 0.0 if step.loss is None else closed.plan.down_bits
        closed.uploads.clear()  # or they would still be held while the next round's arrive
        return step

    def _step(self, plan: RoundPlan, uploads: Mapping[str, Upload]) -> Step:
        norm = math.sqrt(self._decode(plan, uploads)) if uploads else math.nan
        if not math.isfinite(norm):  # nobody answered, or finite uploads overflowed in the sum
            self.optimizer.end_round()
            return Step(self.downlink.stand_still())

        self.distortion.sample(plan.round, self.accumulator.numpy())
        if (clip := self.optimizer.train.clip) and norm > clip:
            self.accumulator *= clip / norm
        flags = [unpack_flags(upload.used, len(self._gradients)) for upload in uploads.values()]
        for (parameter, gradient), used in zip(self._gradients, zip(*flags, strict=True), strict=True):
            parameter.grad = gradient if any(used) else None  # else it holds only the quantizer's noise
        try:
            rate = self.optimizer.step(plan.round, plan.utility)
            self.optimizer.end_round()
        except Exception as error:
            raise ModelLost(f"the optimizer failed in round {plan.round}: {explain(error)}") from error
        self._adopt_new_tensors()

        shares = {name: plan.assignments[name].share for name in sorted(uploads)}
        shares = {name: share / sum(shares.values()) for name, share in shares.items()}
        buffers = self.layout.buffer_list.pack(self._take_buffers(shares, uploads))
        try:
            if not math.isfinite(energy(self.parameters)):
                raise NonFiniteError
            update = self.downlink.publish(plan.down_bits, buffers, scratch=self.accumulator.numpy())
        except NonFiniteError:
            raise ModelLost(
                f"the parameters are not finite after round {plan.round}. Lower train.lr, or set train.clip."
            ) from None
        return Step(update, sum(shares[name] * uploads[name].loss for name in shares), rate)

    def _decode(self, plan: RoundPlan, uploads: Mapping[str, Upload]) -> float:
        """Leave Σ weight · Q(gradient) in the accumulator, and return its squared norm.

        The weights are the scheme's, from `planner/schemes.py`: by default share / (1 − p).
        """
        total = self.accumulator.zero_().numpy()
        arrivals = []
        for name, weight in plan.decoder(sorted(uploads)).items():
            if not weight:
                continue
            self.assigner.counted[name] = plan.round
            decoded = self.codec.accumulate(uploads[name].payload, total, weight)
            arrivals.append(Arrival(weight, plan.assignments[name].batch, uploads[name].energy, decoded))
        total_energy = energy(self.accumulator)
        if not self.config.coding.error_feedback:  # or an upload is not its batch's gradient
            self.noise.update(arrivals, total_energy)
        return total_energy

    def _adopt_new_tensors(self) -> None:
        """Some optimizers assign `parameter.data` instead of changing it in place."""
        for parameter, part in self.layout.views(self.parameters):
            if parameter.data_ptr() != part.data_ptr():
                parameter.data = part.copy_(parameter.detach())

    @torch.no_grad()
    def _take_buffers(
        self, shares: Mapping[str, float], uploads: Mapping[str, Upload]
    ) -> dict[str, torch.Tensor]:
        layout, own = self.layout, self.layout.buffers()
        changed = average_buffers((shares[n], layout.buffer_list.unpack(uploads[n].buffers)) for n in shares)
        return {name: own[name].copy_(values) for name, values in changed.items()}

    def snapshot(self) -> Update:
        return self.downlink.snapshot(self.layout.buffer_list.pack(self.layout.buffers()))

    def frozen(self) -> Bytes:
        return self.layout.frozen_list.pack(self.layout.frozen)

    def export(self) -> nn.Module:
        """A model of the task's own types and ties, with today's values, that training will not touch."""
        model = new_model(self.setup.task, self.config)
        model.load_state_dict(self.setup.model.state_dict())
        return model.eval()
