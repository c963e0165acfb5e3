"""Freeze a model and give it LoRA adapters, through peft."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm

from ..common.errors import InputError, describe

# An adapter's output is scaled by ALPHA / rank. With a fixed ALPHA, one learning rate suits every rank.
ALPHA = 32
MAMBA_FUSED_LAYERS = ("mixer.out_proj", "mamba.out_proj", "dt_proj")


def add_lora(
    model: nn.Module, rank: int, *, also_train: Sequence[str] = (), task_type: str | None = None
) -> nn.Module:
    """Wrap the model, which is changed in place, in a `peft.PeftModel`.

    Every linear layer but the head gets an adapter: attention alone learns less at the same size. A model
    without such layers gets them on its convolutions. The modules named in `also_train` are trained whole.
    So are BatchNorm layers, whose statistics move in training and must be saved with the adapters.
    All that is trained is float32, and the rest keeps its type.
    """
    try:
        import peft
    except ImportError:
        raise InputError("task.lora_rank needs the peft library: pip install 'gradcode[text]'") from None

    layers = _outside_head(model, also_train)
    targets = [name for name, layer in layers.items() if _is_linear(name, layer)]
    targets = targets or [name for name, layer in layers.items() if _is_plain_convolution(layer)]
    if not targets:
        raise InputError(f"{type(model).__name__} has no layer that LoRA can adapt. Remove task.lora_rank.")
    batch_norms = [name for name, layer in layers.items() if isinstance(layer, _BatchNorm)]
    for name in batch_norms:
        layers[name].float()
    for name in also_train:
        model.get_submodule(name).float().register_forward_pre_hook(_float32_inputs)

    config = peft.LoraConfig(
        r=rank,
        lora_alpha=ALPHA,
        target_modules=targets,
        modules_to_save=[*also_train, *batch_norms] or None,
        task_type=task_type,
    )
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "fan_in_fan_out")  # peft sets it right for each layer
            adapted: nn.Module = peft.get_peft_model(model, config, autocast_adapter_dtype=True)
    except ValueError as error:
        cause = describe(error).splitlines()[0]
        raise InputError(
            f"peft cannot adapt {type(model).__name__}: {cause} Remove task.lora_rank."
        ) from None
    return adapted


def _outside_head(model: nn.Module, also_train: Sequence[str]) -> dict[str, nn.Module]:
    heads = [model.get_submodule(name) for name in also_train]
    if (output := getattr(model, "get_output_embeddings", lambda: None)()) is not None:
        heads.append(output)
    inside = {module for head in heads for module in head.modules()}
    return {name: module for name, module in model.named_modules() if module not in inside}


def _is_linear(name: str, layer: nn.Module) -> bool:
    """Without routers of experts, and the layers whose weights Mamba reads without calling them."""
    kind = type(layer).__name__
    if "Router" in kind or name.endswith(MAMBA_FUSED_LAYERS):
        return False
    return isinstance(layer, nn.Linear) or kind == "Conv1D"  # GPT-2's name for a linear layer


def _is_plain_convolution(layer: nn.Module) -> bool:
    """Only for these does a merged adapter compute what the separate one did."""
    return (
        isinstance(layer, nn.Conv2d)
        and type(layer).forward is nn.Conv2d.forward
        and (layer.groups, layer.dilation, layer.padding_mode) == (1, (1, 1), "zeros")
    )


def _float32_inputs(_: nn.Module, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(x.float() if isinstance(x, torch.Tensor) and x.is_floating_point() else x for x in inputs)
