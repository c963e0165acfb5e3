"""A LightningModule as a task."""

import copy
import dis
import inspect
import math
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from ...common.errors import Unsupported
from .adapter import Adapter, numbers, refuse_merge
from .copying import copy_model
from .effects import is_metric, own_methods, uses_of
from .lightning_script import LightningScript, set_up
from .lightning_settings import BATCH_HOOKS, START_HOOKS, TRAINING_CODE, read_settings
from .lightning_stand_in import COUNTERS, StandIn, part_of
from .patches import quiet_lightning, replaced
from .progress import EARLIER_BATCHES, advance, numbers_changed, refuse_dependence
from .seeding import seeded


def _nothing(*_: object, **__: object) -> None:
    pass


class Unmoved(NamedTuple):
    """A batch that stays on the CPU, for the script's own hooks to move."""

    batch: Any

    def to(self, device: object) -> "Unmoved":
        return self


class Schedule:
    """Steps a module's schedulers when Lightning would: by epoch or by step, and at their frequency."""

    def __init__(self, module: Any, configs: list[Any], rounds_in_epoch: int) -> None:
        self._module, self._stand_in, self._configs = module, module.trainer, configs
        self._rounds_in_epoch, self._rounds = rounds_in_epoch, 0

    def step(self) -> None:
        epoch, earlier = divmod(self._rounds, self._rounds_in_epoch)
        self._rounds += 1
        stand_in, ends_epoch = self._stand_in, earlier + 1 == self._rounds_in_epoch
        # Lightning counts a frequency in the batches of the epoch, of which a step may take several.
        batches = min((earlier + 1) * stand_in.accumulate_grad_batches, stand_in.num_training_batches)
        stand_in.numbers.update(current_epoch=epoch, global_step=self._rounds)
        for interval, count in [("step", batches), ("epoch", epoch + 1)][: 1 + ends_epoch]:
            for config in self._configs:
                if config.interval == interval and count % config.frequency == 0:
                    self._module.lr_scheduler_step(config.scheduler, None)
        stand_in.numbers["current_epoch"] = epoch + ends_epoch


class LightningTask(Adapter):
    """A LightningModule's loss, optimizer and validation. `construct` builds it anew, if it is a class."""

    def __init__(self, script: LightningScript, construct: Callable[[], Any] | None) -> None:
        super().__init__(script.module, script.data, read_settings(script))
        self._script, self._construct = script, construct
        self._template = script.module  # what `model` copies
        self._template_for: tuple[int, ...] = ()
        self._uses = uses_of(script.module, TRAINING_CODE)
        self._moves_batches = any(
            hook in own_methods(script.owner_of(hook, script.module)) for hook in BATCH_HOOKS
        )
        parameters = inspect.signature(script.module.training_step).parameters.values()
        self._takes_index = len(parameters) > 1 or any(p.kind is p.VAR_POSITIONAL for p in parameters)
        self._in_eval_mode: list[str] = []
        self._schedule: Schedule | None = None
        self._local_steps = False

    def default_settings(self, given: Collection[str]) -> dict[str, Any]:
        self._local_steps = "train.local_steps" in given
        return super().default_settings(given)

    def _stand_in(self, module: Any) -> StandIn:
        script, epoch = self._script, self.rounds_in_epoch
        stand_in = StandIn(script.lightning, module, script.datamodule, script.trainer)
        stand_in.train_dataloader, stand_in.val_dataloaders = script.train_loader, script.val_loaders
        own_batches = epoch == self.data.steps
        stand_in.numbers.update(
            estimated_stepping_batches=self.rounds,
            max_epochs=math.ceil(self.rounds / epoch),
            max_steps=self.rounds if self.settings.max_steps or not script.trainer else -1,
            num_training_batches=self.data.batches if own_batches else epoch * self.data.accumulation,
        )
        if self.rounds == self.own_rounds and own_batches:
            stand_in.numbers["max_steps"] = script.trainer.max_steps
            stand_in.numbers["max_epochs"] = script.trainer.max_epochs or stand_in.numbers["max_epochs"]
        return stand_in

    def model(self) -> nn.Module:
        """A class is built anew with the run's seed, and a `setup` that reads the length runs again."""
        script, construct = self._script, self._construct
        wanted = (self.rounds, self.batch_size, torch.initial_seed() if construct else 0)
        if (construct or script.before_setup is not None) and wanted != self._template_for:
            module = construct() if construct else copy_model(script.before_setup, shared=[script.datamodule])
            with seeded(script.state_before_setup):  # a split in `setup` comes out as it did for the data
                set_up(module, self._stand_in(module))
            self._template, self._template_for = module, wanted
        return self._copy_of_template()

    def _copy_of_template(self) -> nn.Module:
        module = copy_model(self._template, shared=[self._script.datamodule])
        module.trainer = self._stand_in(module)
        self._start(module)
        self._in_eval_mode = [name for name, part in module.named_modules() if not part.training]
        result: nn.Module = module
        return result

    def _start(self, module: Any) -> None:
        with self._without_logging(module):
            for hook in START_HOOKS:
                getattr(module, hook)()
        module.trainer.refuse_changes_to_optimizer()
        module.trainer.started_on = module.device

    @contextmanager
    def _without_logging(self, module: Any) -> Iterator[None]:
        with ExitStack() as stack:
            for part in module.modules():
                if isinstance(part, self._script.lightning.LightningModule):
                    stack.enter_context(replaced(part, log=_nothing, log_dict=_nothing))
            yield

    def collate(self, samples: list[Any]) -> Any:
        batch = super().collate(samples)
        return Unmoved(batch) if self._moves_batches else batch

    def loss(self, model: nn.Module, batch: Any) -> torch.Tensor:
        module: Any = model
        # The counters make no difference to the loss. At 0, what a step logs now and then would always run.
        stand_in = module.trainer
        counters = {"global_step": min(1, self.rounds - 1)}
        with replaced(stand_in, numbers=stand_in.numbers | counters):
            output = self._step(module, batch, index=min(1, stand_in.num_training_batches - 1))
        loss: torch.Tensor = self.checked(output, "training_step", self._template)
        return loss

    def _step(self, module: Any, batch: Any, index: int = 0) -> Any:
        if module.trainer.started_on != module.device:  # the hooks may put tensors on `self.device`
            self._start(module)
        for name in self._in_eval_mode:  # Lightning leaves even a model of transformers as it was loaded
            module.get_submodule(name).training = False
        with self._without_logging(module), ExitStack() as stack:
            if self._script.datamodule:
                stack.enter_context(replaced(self._script.datamodule, trainer=module.trainer))
            if isinstance(batch, Unmoved):
                before, move, after = (getattr(self._script.owner_of(h, module), h) for h in BATCH_HOOKS)
                batch = after(move(before(batch.batch, 0), module.device, 0), 0)
            output = module.training_step(batch, index) if self._takes_index else module.training_step(batch)
        module.trainer.refuse_changes_to_optimizer()
        self._drop_collected(module)
        loss = output.get("loss") if isinstance(output, Mapping) else output
        if loss is None:
            raise Unsupported(
                "training_step returned no loss, and a round cannot skip a batch. Return a tensor, or a dict "
                'with the key "loss".'
            )
        return loss

    def _drop_collected(self, module: Any) -> None:
        """No epoch ends on a worker, so what a step keeps for that moment would grow for ever."""
        for name in self._uses.collected - self._uses.read:
            if isinstance(collected := getattr(module, name, None), list):
                collected.clear()
        for part in module.modules():
            if is_metric(part) and getattr(part, "update_called", False):
                part.reset()

    def initialize(self, model: nn.Module) -> None:
        """Nothing is loaded. This is the one call that only the master makes, so the step is tried here."""
        module: Any = self._copy_of_template()
        before, of_data = dict(vars(module)), self._script.stand_in
        module.trainer.read.clear()
        of_data.read.clear()
        try:
            self._step(module, self.trial_batch())
        except Unsupported:
            raise
        except Exception:  # a round will report it, unless the batch was only too small
            return
        for name in sorted(of_data.read):
            raise Unsupported(f"the data set or the collator reads {name}, which workers do not know.")
        last = {"current_epoch": module.trainer.max_epochs - 1, "global_step": self.rounds - 1}
        uses = self._uses
        counters = {name: last[name] for name in COUNTERS if name in module.trainer.read | uses.read}
        counters |= dict.fromkeys(numbers_changed(before, vars(module)), self.rounds)
        if self._takes_index and _reads_second_argument(module.training_step):
            counters["batch_idx"] = module.trainer.num_training_batches - 1
        if (uses.written | uses.collected) & uses.read - module._buffers.keys():
            counters[EARLIER_BATCHES] = 1
        del module, before
        refuse_dependence("training_step", counters, self._copy_of_template, self._loss_at)

    def _loss_at(self, module: Any, counters: dict[str, int]) -> Any:
        if EARLIER_BATCHES in counters:
            saved = copy.deepcopy(module.state_dict())
            with seeded():
                self._step(module, self.trial_batch(shift=1))
            module.load_state_dict(saved)  # buffers do travel
        advance(module, counters)
        module.trainer.numbers.update({name: counters[name] for name in COUNTERS if name in counters})
        return self._step(module, self.trial_batch(), counters.get("batch_idx", 0))

    def optimizer(self, model: nn.Module) -> torch.optim.Optimizer:
        module: Any = model
        module.trainer.numbers.update(dict.fromkeys(COUNTERS, 0))
        optimizers, configs = module.trainer.new_optimizers()
        optimizer: torch.optim.Optimizer = optimizers[0]
        if type(optimizer).__name__ == "_MockOptimizer":
            raise Unsupported("configure_optimizers returned None, so nothing would be trained.")
        for config in configs:
            kind = type(config.scheduler).__name__
            if config.reduce_on_plateau:
                raise Unsupported(
                    f"configure_optimizers returns {kind}, which waits for a score, and the schedule follows "
                    "the rounds alone here. Use another, such as CosineAnnealingLR."
                )
            if config.interval == "epoch" and self._local_steps:
                raise Unsupported(
                    f"{kind} steps by epoch, which does not go with train.local_steps. Remove that."
                )
        trainer = self._script.trainer
        if trainer and trainer.gradient_clip_val and trainer.gradient_clip_algorithm == "value":
            held = [parameter for group in optimizer.param_groups for parameter in group["params"]]
            limit = trainer.gradient_clip_val
            optimizer.register_step_pre_hook(lambda *_: nn.utils.clip_grad_value_(held, limit))
        # Without a scheduler, a hook of the optimizer may still read the counters.
        hooked = optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks
        self._schedule = Schedule(module, configs, self.rounds_in_epoch) if configs or hooked else None
        return optimizer

    def scheduler(self, optimizer: Any) -> Any:
        schedule, self._schedule = self._schedule, None
        return schedule

    def evaluate(self, model: nn.Module) -> dict[str, float | None]:
        """Through a Trainer of Lightning's, which calls the hooks and weights what they log."""
        script = self._script
        if not script.val_loaders:
            return {}
        module: Any = model
        stand_in, device = module.trainer, module.device
        # The data is ready, and another `setup` might split it anew.
        done = dict.fromkeys(["prepare_data", "setup", "teardown", "configure_model"], _nothing)
        loaders = {"val_dataloader": lambda: script.val_loaders}
        datamodule = copy.copy(script.datamodule)
        if datamodule:
            vars(datamodule).update(done | loaders)
        with replaced(module, **done, **loaders, configure_callbacks=_nothing), _quietly():
            try:
                results = self._validator(device).validate(module, datamodule=datamodule, verbose=False)
            finally:
                module.to(device).trainer = stand_in
        return numbers({name: value for result in results for name, value in result.items()})

    def _validator(self, device: torch.device) -> Any:
        script = self._script
        return script.lightning.Trainer(
            accelerator=device.type,
            devices=[device.index or 0] if device.type == "cuda" else 1,
            plugins=[part_of(script.lightning, "plugins.environments").LightningEnvironment()],  # not SLURM's
            logger=part_of(script.lightning, "loggers.logger").DummyLogger(),
            limit_val_batches=script.trainer.limit_val_batches if script.trainer else None,
            max_epochs=math.ceil(self.rounds / self.rounds_in_epoch),
            inference_mode=False,  # or a tensor that a step caches could not be trained with
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )

    def export(self, model: nn.Module, folder: Path, *, merge: bool) -> None:
        """Write `model.ckpt`, which the module's `load_from_checkpoint` opens."""
        refuse_merge(model, merge)
        module: Any = model
        version = self._script.lightning.__version__
        checkpoint = {"pytorch-lightning_version": version, "epoch": 0, "global_step": 0}
        checkpoint["state_dict"] = module.state_dict()
        if module.hparams:
            checkpoint[module.CHECKPOINT_HYPER_PARAMS_NAME] = module._hparams_name
        arguments = dict(module.hparams) or getattr(self._construct, "keywords", {})
        checkpoint[module.CHECKPOINT_HYPER_PARAMS_KEY] = arguments
        module.on_save_checkpoint(checkpoint)
        folder.mkdir(parents=True, exist_ok=True)
        torch.save(checkpoint, folder / "model.ckpt")


class CountingLightningTask(LightningTask):
    """For a module with a method `mean_over`, which says what its loss is divided by."""

    def mean_over(self, batch: Any) -> Any:
        return self._template.mean_over(batch.batch if isinstance(batch, Unmoved) else batch)


def lightning_task(script: LightningScript, construct: Callable[[], Any] | None) -> LightningTask:
    return (CountingLightningTask if hasattr(script.module, "mean_over") else LightningTask)(
        script, construct
    )


def _reads_second_argument(method: Any) -> bool:
    code = inspect.unwrap(method).__code__
    if code.co_argcount < 3:
        return True  # it takes *args
    name = code.co_varnames[2]
    used = (each.argval for each in dis.get_instructions(code) if "FAST" in each.opname)
    return name in code.co_cellvars or any(name == v or (isinstance(v, tuple) and name in v) for v in used)


@contextmanager
def _quietly() -> Iterator[None]:
    with quiet_lightning(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"(lightning|pytorch_lightning|lightning_fabric)\.")
        yield
