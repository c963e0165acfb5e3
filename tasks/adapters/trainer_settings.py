"""Sort the arguments, methods and callbacks of a Trainer of transformers: taken, left out or refused."""

import dataclasses
from typing import Any

import transformers

from .adapter import AFTER_STEP, PRECISION, Settings
from .effects import HookReader, own_methods, package_of
from .patches import as_written

TAKEN = {
    *("per_device_train_batch_size", "gradient_accumulation_steps", "num_train_epochs", "max_steps", "seed"),
    *("learning_rate", "lr_scheduler_type", "lr_scheduler_kwargs", "warmup_steps", "warmup_ratio"),
    *("optim", "optim_args", "optim_target_modules", "weight_decay", "max_grad_norm"),
    *("adam_beta1", "adam_beta2", "adam_epsilon", "label_smoothing_factor", "neftune_noise_alpha"),
    *("activation_checkpointing", "activation_checkpointing_kwargs", "use_cache"),
    *("gradient_checkpointing", "gradient_checkpointing_kwargs"),
    *("remove_unused_columns", "label_names", "dataloader_drop_last", "do_train", "do_eval"),
    *("eval_strategy", "eval_steps", "eval_on_start", "per_device_eval_batch_size", "prediction_loss_only"),
    *("eval_do_concat_batches", "eval_accumulation_steps", "include_for_metrics", "batch_eval_metrics"),
    *("load_best_model_at_end", "metric_for_best_model", "greater_is_better"),
    *("bf16", "fp16", "deepspeed"),  # these have their own words
}
METHODS_CALLED = {
    *("__init__", "compute_loss", "compute_loss_context_manager", "autocast_smart_context_manager"),
    *("_prepare_input", "_prepare_inputs", "_get_num_items_in_batch", "get_batch_samples"),
    *("create_optimizer", "create_scheduler", "get_optimizer_cls_and_kwargs", "get_decay_parameter_names"),
    *("get_train_dataloader", "get_eval_dataloader", "_get_dataloader", "_get_train_sampler"),
    *("_get_eval_sampler", "_set_signature_columns_if_needed", "_remove_unused_columns", "num_examples"),
    *("_get_collator_with_removed_columns", "evaluate", "evaluation_loop", "prediction_step"),
}
METHODS_LEFT_OUT = {
    *("log", "predict", "get_test_dataloader", "save_model", "_save", "_save_checkpoint", "save_state"),
    *("_load_from_checkpoint", "_load_best_model", "push_to_hub", "create_model_card", "log_metrics"),
    *("save_metrics", "floating_point_ops", "hyperparameter_search", "create_optimizer_and_scheduler"),
}
ALWAYS_THERE = ("DefaultFlowCallback", "PrinterCallback", "ProgressCallback", "NotebookProgressCallback")
STEPS_IN_BACKWARD = ("lomo", "layerwise")
WAITS_FOR_SCORES = ("reduce_lr_on_plateau", "greedy")


def read_settings(trainer: Any) -> Settings:
    args = trainer.args
    settings = Settings(values={"train.seed": args.seed})
    if args.max_steps > 0:
        settings.max_steps = args.max_steps
    else:
        settings.epochs = args.num_train_epochs
    if (args.max_grad_norm or 0) > 0:
        settings.values["train.clip"] = args.max_grad_norm
    if args.eval_strategy == "epoch":
        settings.eval_epochs = 1
    elif args.eval_strategy == "steps":
        settings.eval_steps = args.eval_steps
    if args.metric_for_best_model and trainer.eval_dataset is not None:
        direction = "max" if args.greater_is_better else "min"
        settings.values["train.keep_best"] = f"{direction}:{args.metric_for_best_model.removeprefix('eval_')}"
    _read_arguments(trainer, settings)
    _read_methods(trainer, settings)
    _read_callbacks(trainer, settings)
    return settings


def _read_arguments(trainer: Any, settings: Settings) -> None:
    args, written, refused = trainer.args, as_written(trainer.args), settings.refused
    known = {field.name for field in dataclasses.fields(transformers.TrainingArguments)}
    settings.leave_out("the arguments", sorted(written.keys() & known - TAKEN))
    settings.leave_out(
        "the arguments", [f"{name} ({PRECISION})" for name in ("bf16", "fp16") if name in written]
    )
    if args.load_best_model_at_end:
        settings.leave_out("the arguments", ["load_best_model_at_end (`gc-master export --best` gives that)"])
    if written.get("deepspeed"):
        refused.append(
            "the argument deepspeed, whose file may hold another optimizer or batch size. Remove it"
        )
    if any(word in args.optim.value for word in STEPS_IN_BACKWARD):
        refused.append(f'optim="{args.optim.value}", which steps during the backward pass. Choose another')
    own = type(trainer.lr_scheduler).__name__
    by_type = trainer.lr_scheduler is None and args.lr_scheduler_type.value in WAITS_FOR_SCORES
    if by_type or own in ("ReduceLROnPlateau", "GreedyLR"):
        what = f'lr_scheduler_type="{args.lr_scheduler_type.value}"' if by_type else own
        refused.append(f"{what}, which waits for a score. Choose a schedule that follows the steps")
    given = trainer.optimizer
    if given is not None and (given._optimizer_step_pre_hooks or given._optimizer_step_post_hooks):
        refused.append(
            "the step hooks of the optimizer in optimizers=, which refer to the script's own model. Register "
            "them in create_optimizer of a subclass"
        )
    if given is None and trainer.lr_scheduler is not None:
        refused.append("a scheduler in optimizers= without its optimizer. Give both")


def _read_methods(trainer: Any, settings: Settings) -> None:
    replaced = {*own_methods(trainer), *(name for name, value in vars(trainer).items() if callable(value))}
    for name in sorted(replaced - METHODS_CALLED):
        if name in METHODS_LEFT_OUT:
            settings.leave_out("the methods", [name])
        elif callable(getattr(transformers.Trainer, name, None)):
            settings.refused.append(
                f"the method {name} of {type(trainer).__name__}: the Trainer's own loop does not run here. "
                "Put what changes the loss into compute_loss"
            )


def _read_callbacks(trainer: Any, settings: Settings) -> None:
    reader = HookReader(trainer.model, inputs=vars(trainer.model))
    for callback in trainer.callback_handler.callbacks:
        name = type(callback).__name__
        hooks = [hook for hook in own_methods(callback) if hook.startswith("on_")]
        hooks = [hook for hook in hooks if hook not in ("on_init_end", "on_predict")]
        if changes := [(hook, change) for hook in hooks if (change := reader.first_change(callback, hook))]:
            hook, change = changes[0]
            settings.refused.append(
                f"the callback {name}, whose {hook} may change the training by `{change}`. {AFTER_STEP}"
            )
        elif isinstance(callback, transformers.EarlyStoppingCallback):
            _read_early_stopping(trainer.args, callback, settings)
        elif name not in ALWAYS_THERE or package_of(callback) != "transformers":
            settings.leave_out("the callbacks", [name])


def _read_early_stopping(args: Any, callback: Any, settings: Settings) -> None:
    settings.values["train.patience"] = max(1, callback.early_stopping_patience)
    if callback.early_stopping_threshold or args.eval_delay:
        which = "eval_delay" if args.eval_delay else "early_stopping_threshold"
        settings.needs_key["train.patience"] = f"EarlyStoppingCallback with {which}"
