"""The master's arithmetic: from the uploads that arrived to a step and the next update."""

import math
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
from .noise import NoiseEstimate, Term
from .round import Arrival, Outcome, Round, Step
from .scheduler.scheduler import Scheduler

ENERGY_SAMPLE = 2**17  # about this many parameters estimate the length of a step


def _upload(arrival: Arrival) -> Upload:
    assert arrival.upload
    return arrival.upload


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
        self.variance = CodecVariance(config, layout.size, floor)
        self.codec = self.variance.codec
        self.downlink = Downlink(
            self.parameters, config.train.seed, floor, exact=config.coding.downlink_bits == EXACT
        )
        self.codec.warm()
        self.downlink.codec.warm()
        self.noise = NoiseEstimate()
        sizes = partition_sizes(config, self.setup.samples, layout.min_batch)
        self.scheduler = Scheduler(config, self.variance, sizes, layout.min_batch)

    @property
    def rounds_done(self) -> int:
        return self.downlink.version

    def new_update_log(self) -> UpdateLog:
        return UpdateLog(self.float32_size + self.layout.buffer_list.largest, self.rounds_done)

    def plan(self, request: PlanRequest) -> RoundPlan:
        return self.scheduler.plan(self.rounds_done + 1, request, self.noise.nu)

    def finish(self, closed: Round) -> Step:
        """Drop the uploads that are not usable, step, and learn from everyone's response."""
        for arrival in list(closed.counted):
            try:
                check_upload(_upload(arrival), arrival.response.assignment.bits, self.codec, self.layout)
            except PayloadError as error:
                outcome = Outcome.NON_FINITE if isinstance(error, NonFiniteError) else Outcome.INVALID
                closed.discard(arrival, outcome, str(error))
                if arrival.response.assignment.serial:
                    self.scheduler.observe(arrival.name, closed.responses[arrival.name])
        closed.counted.sort(key=lambda arrival: arrival.name)  # so that the sums do not depend on the timing
        step = self._step(closed.plan, closed.counted)
        self.scheduler.observe_round(closed, step)
        for arrival in closed.counted:
            arrival.upload = None  # or they would still be held while the next round's arrive
        return step

    def _step(self, plan: RoundPlan, counted: list[Arrival]) -> Step:
        norm = math.sqrt(self._decode(plan, counted)) if counted else math.nan
        if not math.isfinite(norm):  # nobody answered, or finite uploads overflowed in the sum
            self.optimizer.end_round()
            return Step(self.downlink.stand_still())

        uploads = [_upload(arrival) for arrival in counted]
        stride = self.layout.size // ENERGY_SAMPLE | 1
        before = self.parameters[::stride].clone() if plan.max_lag else None
        self.variance.sample(plan.round, self.accumulator.numpy())
        if (clip := self.optimizer.train.clip) and norm > clip:
            self.accumulator *= clip / norm
        flags = [unpack_flags(upload.used, len(self._gradients)) for upload in uploads]
        for (parameter, gradient), used in zip(self._gradients, zip(*flags, strict=True), strict=True):
            parameter.grad = gradient if any(used) else None  # else it holds only the quantizer's noise
        try:
            rate = self.optimizer.step(plan.round, plan.utility)
            self.optimizer.end_round()
        except Exception as error:
            raise ModelLost(f"the optimizer failed in round {plan.round}: {explain(error)}") from error
        self._adopt_new_tensors()

        shares = [each.weight or each.response.assignment.share for each in counted]
        weighted = [(share / sum(shares), upload) for share, upload in zip(shares, uploads, strict=True)]
        buffers = self.layout.buffer_list.pack(self._take_buffers(weighted))
        try:
            if not math.isfinite(energy(self.parameters)):
                raise NonFiniteError
            update = self.downlink.publish(plan.down_bits, buffers, scratch=self.accumulator.numpy())
        except NonFiniteError:
            raise ModelLost(
                f"the parameters are not finite after round {plan.round}. Lower train.lr, or set train.clip."
            ) from None
        if update and before is not None:
            update = replace(update, step_energy=stride * energy(self.parameters[::stride] - before))
        return Step(update, sum(share * upload.loss for share, upload in weighted), rate)

    def _decode(self, plan: RoundPlan, counted: list[Arrival]) -> float:
        """Leave Σ weight · Q(gradient) in the accumulator, and return its squared norm.

        In lockstep the weights are the scheme's, from `planner/schemes.py`: by default share / (1 − p).
        In an overlapped round all weights are share / m, from `scheduler/overlapped.py`.
        """
        total, terms = self.accumulator.zero_().numpy(), []
        in_lockstep = plan.decoder([each.name for each in counted if not each.response.assignment.serial])
        for arrival in counted:
            work, upload = arrival.response.assignment, _upload(arrival)
            if weight := arrival.weight if work.serial else in_lockstep[arrival.name]:
                self.scheduler.counted[arrival.name] = plan.round
                decoded = self.codec.accumulate(upload.payload, total, weight)
                terms.append(Term(weight, work.batch, upload.energy, decoded))
        total_energy = energy(self.accumulator)
        if not self.config.coding.error_feedback:  # or an upload is not its batch's gradient
            self.noise.update(terms, total_energy)
        return total_energy

    def _adopt_new_tensors(self) -> None:
        """Some optimizers assign `parameter.data` instead of changing it in place."""
        for parameter, part in self.layout.views(self.parameters):
            if parameter.data_ptr() != part.data_ptr():
                parameter.data = part.copy_(parameter.detach())

    @torch.no_grad()
    def _take_buffers(self, weighted: list[tuple[float, Upload]]) -> dict[str, torch.Tensor]:
        own, unpack = self.layout.buffers(), self.layout.buffer_list.unpack
        changed = average_buffers((share, unpack(upload.buffers)) for share, upload in weighted)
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
