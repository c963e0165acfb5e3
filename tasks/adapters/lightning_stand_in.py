"""What a LightningModule finds as `self.trainer` while gradcode trains it."""

import importlib
from typing import Any

import torch

from ...common.errors import Unsupported
from .patches import as_written

COUNTERS = ("current_epoch", "global_step")
LENGTHS = ("estimated_stepping_batches", "max_epochs", "max_steps", "num_training_batches")
ONE_PROCESS = {
    **dict.fromkeys(["num_nodes", "accumulate_grad_batches"], 1),
    **dict.fromkeys(["global_rank", "local_rank", "node_rank"], 0),
    **dict.fromkeys(["is_global_zero", "training"], True),
    **dict.fromkeys(["validating", "testing", "predicting", "evaluating", "sanity_checking"], False),
    **dict.fromkeys(["progress_bar_callback", "gradient_clip_val", "log_dir", "ckpt_path"]),
    "fast_dev_run": False,
    "log_every_n_steps": 50,
    "limit_train_batches": 1.0,
    "precision": "32-true",
}
FROM_TRAINER = ("accumulate_grad_batches", "gradient_clip_val", "log_every_n_steps", "limit_train_batches")


def part_of(lightning: Any, name: str) -> Any:
    return importlib.import_module(f"{lightning.__name__}.{name}")


def devices_of(trainer: Any) -> int:
    """As many as the script names. "auto" would make the batch depend on the machine, and counts as one."""
    written = as_written(trainer)
    devices = written.get("devices", trainer.num_devices)
    if isinstance(devices, str):
        devices = int(devices) if devices.isdigit() else [each for each in devices.split(",") if each]
    count = devices if isinstance(devices, int) else len(devices)
    return max(1, count) * int(written.get("num_nodes", trainer.num_nodes))


class StandIn:
    """The attributes of a Trainer that a module commonly reads. It notes which numbers were read."""

    def __init__(self, lightning: Any, module: Any, datamodule: Any, trainer: Any) -> None:
        vars(self).update(ONE_PROCESS)
        vars(self).update({name: getattr(trainer, name) for name in FROM_TRAINER if trainer})
        self.world_size = self.num_devices = devices_of(trainer) if trainer else 1
        self._lightning, self.lightning_module, self.datamodule = lightning, module, datamodule
        self.numbers: dict[str, int] = dict.fromkeys(COUNTERS, 0) | dict.fromkeys(LENGTHS, 1)
        self.read: set[str] = set()
        states = part_of(lightning, "trainer.states")
        self.state = states.TrainerState(fn=states.TrainerFn.FITTING, stage=states.RunningStage.TRAINING)
        self.logger = part_of(lightning, "loggers.logger").DummyLogger()
        self.loggers, self.profiler = [self.logger], lightning.profilers.PassThroughProfiler()
        self.callback_metrics: dict[str, torch.Tensor] = {}
        self.train_dataloader = self.val_dataloaders = None
        self.started_on: torch.device | None = None  # where the hooks of the start of training have run
        self._to_read: tuple[list[Any], list[Any]] | None = None
        self._groups: list[dict[str, Any]] = []

    def __getattr__(self, name: str) -> int:
        if name not in (*COUNTERS, *LENGTHS):
            raise AttributeError(
                f"self.trainer.{name} does not exist here, since no Trainer runs the training"
            )
        self.read.add(name)
        return self.numbers[name]

    def take_lengths_read(self) -> set[str]:
        read, self.read = self.read.intersection(LENGTHS), set()
        return read

    def new_optimizers(self) -> tuple[list[Any], list[Any]]:
        """The optimizers and their schedulers' configs, by Lightning's own reading of every form."""
        read = part_of(self._lightning, "core.optimizer")._init_optimizers_and_lr_schedulers
        optimizers, configs = read(self.lightning_module)
        return optimizers, configs

    def _for_reading(self) -> tuple[list[Any], list[Any]]:
        """A step may log the learning rate. These never step, since the run's optimizer is the master's."""
        if self._to_read is None:
            self._to_read = self.new_optimizers()
            self._groups = self._current_groups()
        return self._to_read

    def _current_groups(self) -> list[dict[str, Any]]:
        groups = [group for optimizer in self.optimizers for group in optimizer.param_groups]
        return [{key: repr(value) for key, value in group.items() if key != "params"} for group in groups]

    def refuse_changes_to_optimizer(self) -> None:
        if self._to_read is not None and self._current_groups() != self._groups:
            raise Unsupported(
                "training_step changes the optimizer's settings, and the optimizer steps on the master. "
                'Return a scheduler from configure_optimizers instead, with "interval": "step".'
            )

    @property
    def optimizers(self) -> list[Any]:
        return self._for_reading()[0]

    @property
    def lr_scheduler_configs(self) -> list[Any]:
        return self._for_reading()[1]

    # `self.optimizers()` and `self.all_gather()` ask the trainer's strategy.
    @property
    def strategy(self) -> "StandIn":
        return self

    @property
    def _lightning_optimizers(self) -> list[Any]:
        return self.optimizers

    def all_gather(self, tensor: torch.Tensor, **_: object) -> torch.Tensor:
        return tensor

    def barrier(self, name: str | None = None) -> None:
        pass
