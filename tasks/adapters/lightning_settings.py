"""Sort a Lightning script's settings, hooks and callbacks into those taken, left out and refused."""

import inspect
import os
from collections.abc import Sequence
from typing import Any

import torch

from .adapter import AFTER_STEP, PRECISION, Settings
from .effects import TRAINERS, HookReader, own_methods, package_of, uses_of
from .lightning_script import LightningScript
from .patches import as_written

START_HOOKS = ("on_fit_start", "on_train_start")
BATCH_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
TRAINING_CODE = ("training_step", "forward", *BATCH_HOOKS)
# These do not run, and could change the model if they did.
LOOP_HOOKS = (
    *("on_train_epoch_start", "on_train_epoch_end", "on_train_batch_start", "on_train_batch_end"),
    *("on_before_backward", "on_after_backward", "on_before_optimizer_step", "on_before_zero_grad"),
    *("on_train_end", "on_fit_end"),
)
STEP_HOOKS = {
    "optimizer_step": f"A warm-up belongs in a scheduler. {AFTER_STEP}",
    "backward": "Return the whole loss from training_step",
    "configure_gradient_clipping": "Set train.clip, or clip in the optimizer's register_step_pre_hook",
    "configure_sharded_model": "Build the layers in configure_model",
    **dict.fromkeys(["training_epoch_end", "training_step_end"], "Lightning 2 has removed it"),
}
OTHER_STAGES = ("test_", "predict_", "on_test_", "on_predict_", "teardown", "on_load_checkpoint")
TAKEN = {
    *("max_epochs", "max_steps", "max_time", "min_epochs", "min_steps", "fast_dev_run", "callbacks"),
    *("accumulate_grad_batches", "gradient_clip_val", "gradient_clip_algorithm", "devices", "num_nodes"),
    *("limit_train_batches", "limit_val_batches", "val_check_interval", "check_val_every_n_epoch"),
    *("overfit_batches", "reload_dataloaders_every_n_epochs", "precision"),
}
REPORTING_CALLBACKS = {
    *("Callback", "ProgressBar", "TQDMProgressBar", "RichProgressBar", "ModelSummary", "RichModelSummary"),
    *("LearningRateMonitor", "DeviceStatsMonitor", "ThroughputMonitor", "BasePredictionWriter", "Timer"),
    *("Checkpoint", "ModelCheckpoint", "OnExceptionCheckpoint", "EarlyStopping"),
}


def read_settings(script: LightningScript) -> Settings:
    settings = Settings(eval_epochs=1 if script.val_loaders else None)
    if (seed := os.environ.get("PL_GLOBAL_SEED", "")).isdigit():  # as `seed_everything` leaves it
        settings.values["train.seed"] = int(seed)
    inputs = uses_of(script.module, [*TRAINING_CODE, "configure_optimizers", "train_dataloader"]).read
    reader = HookReader(script.module, inputs)
    if script.trainer:
        _read_trainer(script, settings)
    _read_hooks(script, reader, settings)
    callbacks = _callbacks(script)
    _read_callbacks(script, callbacks, reader, settings)
    _read_goal(script, callbacks, settings)
    options = ("num_workers", "pin_memory", "persistent_workers", "worker_init_fn")
    settings.leave_out("the loader's", [name for name in options if getattr(script.train_loader, name)])
    return settings


def _read_trainer(script: LightningScript, settings: Settings) -> None:
    trainer, written = script.trainer, as_written(script.trainer)
    settings.epochs = trainer.max_epochs if (trainer.max_epochs or 0) > 0 else None
    settings.max_steps = trainer.max_steps if trainer.max_steps > 0 else None
    if trainer.gradient_clip_val and trainer.gradient_clip_algorithm != "value":
        settings.values["train.clip"] = trainer.gradient_clip_val
    interval = trainer.val_check_interval if hasattr(trainer, "val_check_interval") else None
    if interval is None:
        settings.leave_out("the Trainer's", ["val_check_interval"])  # it is a time
    elif script.val_loaders and isinstance(interval, int) and trainer.check_val_every_n_epoch in (1, None):
        settings.eval_epochs, settings.eval_steps = None, max(1, interval // trainer.accumulate_grad_batches)
    elif script.val_loaders:
        epochs = trainer.check_val_every_n_epoch or 1
        settings.eval_epochs = epochs if epochs > 1 else interval

    settings.leave_out("the Trainer's", sorted(written.keys() - TAKEN))
    precision = str(written.get("precision") or trainer.precision)
    if precision.startswith("64"):
        settings.refused.append(f'the Trainer\'s precision="{precision}": the master trains in float32')
    elif not precision.startswith("32"):
        settings.leave_out("the Trainer's", [f"precision ({PRECISION})"])
    if trainer.overfit_batches:
        settings.refused.append("the Trainer's overfit_batches. Give the loader a Subset")
    if trainer.reload_dataloaders_every_n_epochs:
        settings.refused.append("the Trainer's reload_dataloaders_every_n_epochs: the data set is read once")
    if trainer.limit_train_batches == 0 or 0 in (trainer.max_epochs, trainer.max_steps):
        settings.refused.append(
            "a Trainer with max_epochs, max_steps or limit_train_batches 0 trains nothing"
        )


def _read_hooks(script: LightningScript, reader: HookReader, settings: Settings) -> None:
    module, refused = script.module, settings.refused
    methods = own_methods(module)
    if not module.automatic_optimization:
        refused.append(
            "manual optimization (automatic_optimization = False): a round is one gradient and one step. "
            "Return the loss from training_step, or write a Task, which may have several optimizers"
        )
    for name in ("training_step", "configure_optimizers"):
        if name not in methods:
            refused.append(f"a module without {name}")
    if "dataloader_iter" in inspect.signature(module.training_step).parameters:
        refused.append("training_step(dataloader_iter). Let it take a batch")
    refused += [f"the hook {name}. {way_out}" for name, way_out in STEP_HOOKS.items() if name in methods]
    if "optimizer_zero_grad" in methods:
        if any("zero_grad" not in function.__code__.co_names for function in methods["optimizer_zero_grad"]):
            refused.append("the hook optimizer_zero_grad: each round starts from a gradient of zero")
        settings.leave_out("the hooks", ["optimizer_zero_grad"])
    for name in [name for name in LOOP_HOOKS if name in methods]:
        if change := reader.first_change(module, name):
            refused.append(f"the hook {name}, which may change the training by `{change}`. {AFTER_STEP}")
        else:
            settings.leave_out("the hooks", [name])
    for owner in filter(None, [module, script.datamodule]):
        settings.leave_out(
            "the hooks", [name for name in own_methods(owner) if name.startswith(OTHER_STAGES)]
        )

    for name, functions in methods.items():
        if name not in LOOP_HOOKS and any("should_stop" in each.__code__.co_names for each in functions):
            refused.append(f"{name} uses trainer.should_stop. End the run with train.patience instead")

    # Validation runs on a copy of the model, so what it leaves for the training would be lost.
    training = uses_of(module, [*TRAINING_CODE, "configure_optimizers"])
    for name in [name for name in methods if name.startswith(("validation_", "on_validation_"))]:
        uses = uses_of(module, [name])
        for attribute in sorted(uses.written & training.read - training.written):
            refused.append(f"{name} sets self.{attribute} for the training, and validation runs on a copy")
        if uses.read & {"lr_schedulers", "optimizers"} and any(
            {"step", "param_groups"} & {*function.__code__.co_names} for function in methods[name]
        ):
            refused.append(f"{name} uses the optimizer or its scheduler, and validation runs on a copy")


def _callbacks(script: LightningScript) -> list[Any]:
    """Those of the module replace the Trainer's of the same class."""
    own = script.module.configure_callbacks() or []
    own = list(own) if isinstance(own, Sequence) else [own]
    given = script.trainer.callbacks if script.trainer else []
    return [each for each in given if type(each) not in map(type, own)] + own


def _read_callbacks(
    script: LightningScript, callbacks: list[Any], reader: HookReader, settings: Settings
) -> None:
    written = as_written(script.trainer).get("callbacks") or [] if script.trainer else []
    written = written if isinstance(written, Sequence) else [written]
    added = [each for each in (script.trainer.callbacks if script.trainer else []) if each not in written]
    for callback in callbacks:
        name = type(callback).__name__
        base = next(kind for kind in type(callback).__mro__ if package_of(kind) in TRAINERS).__name__
        hooks = [hook for hook in own_methods(callback) if hook.startswith(("on_", "setup"))]
        hooks = [hook for hook in hooks if not hook.startswith(OTHER_STAGES)]
        changes = [(hook, change) for hook in hooks if (change := reader.first_change(callback, hook))]
        if base not in REPORTING_CALLBACKS:
            settings.refused.append(f"the callback {name}, which changes the training. Remove it")
        elif changes:
            hook, change = changes[0]
            settings.refused.append(
                f"the callback {name}, whose {hook} may change the training by `{change}`. {AFTER_STEP}"
            )
        elif base == "Timer" and callback.time_remaining() is not None:
            settings.needs_key["train.rounds"] = "the Trainer's max_time"
        elif not getattr(callback, "monitor", None) and (
            callback not in added or package_of(callback) not in TRAINERS
        ):
            settings.leave_out("the callbacks", [name])


def _read_goal(script: LightningScript, callbacks: list[Any], settings: Settings) -> None:
    kinds = script.lightning.callbacks
    stoppers = [each for each in callbacks if isinstance(each, kinds.EarlyStopping)]
    savers = [each for each in callbacks if isinstance(each, kinds.ModelCheckpoint) and each.monitor]
    # A ModelCheckpoint on one of these only keeps the newest files.
    newest = [
        each for each in savers if each.monitor in ("step", "epoch", "global_step") or not script.val_loaders
    ]
    settings.leave_out("the callbacks", [type(each).__name__ for each in newest])
    goals = list(
        dict.fromkeys(f"{each.mode}:{each.monitor}" for each in stoppers + savers if each not in newest)
    )
    if stoppers and not script.val_loaders:
        settings.refused.append("EarlyStopping without validation: only validation's scores are watched here")
        return
    if goals:
        settings.values["train.keep_best"] = goals[0]
    if goals[1:]:
        settings.needs_key["train.keep_best"] = f"watching several scores ({', '.join(goals)})"
    for stopper in stoppers:
        settings.values["train.patience"] = max(1, stopper.patience)
        finer = ["min_delta"] if torch.as_tensor(stopper.min_delta) != 0 else []
        finer += [
            n for n in ("stopping_threshold", "divergence_threshold") if getattr(stopper, n) is not None
        ]
        finer += [n for n in ("min_epochs", "min_steps") if (getattr(script.trainer, n, None) or 0) > 1]
        if finer:
            settings.needs_key["train.patience"] = f"EarlyStopping with {' and '.join(finer)}"
