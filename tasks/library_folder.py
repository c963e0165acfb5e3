"""Write a model as a folder that transformers or peft opens, without gradcode."""

import copy
import os
import re
from pathlib import Path
from typing import Any

from torch import nn

from ..common.errors import InputError

CACHED_SNAPSHOT = re.compile(r"(?:^|/)models--(?P<name>[^/]+)/snapshots/(?P<commit>[0-9a-f]{40})/?$")


def write_model(model: nn.Module, folder: Path, *, merge: bool) -> None:
    """A peft model gives its adapters, or with `merge` the whole model. The model is left as it was.

    A merged model is float32, since the 8 bits of precision in bfloat16 would round a small update away.
    """
    saved: Any = model
    if not hasattr(model, "save_pretrained"):
        raise InputError(
            f"{type(model).__name__} is not a model of transformers or peft, so it has no folder."
        )
    folder.mkdir(parents=True, exist_ok=True)
    if not hasattr(model, "peft_config"):
        saved.save_pretrained(folder)
    elif merge:
        write_model(merged(model), folder, merge=False)
    else:
        _write_adapters(saved, folder)


def merged(model: nn.Module) -> nn.Module:
    """A float32 copy of a peft model's base, with the adapters folded in."""
    adapted: Any = copy.deepcopy(model).float()
    base: nn.Module = adapted.merge_and_unload()
    vars(base).pop("peft_config", None)  # peft 0.18 leaves it, and the model would pass for one with adapters
    return base


def _write_adapters(model: Any, folder: Path) -> None:
    for config in model.peft_config.values():
        if config.base_model_name_or_path:
            config.base_model_name_or_path, commit = _origin(str(config.base_model_name_or_path))
            config.revision = commit or config.revision
    card = folder / "README.md"
    had_card = card.exists()
    # Left to itself, peft asks the hub whether the embeddings were resized.
    trained = (name for name, parameter in model.named_parameters() if parameter.requires_grad)
    may_differ = any("embed" in name for name in trained)
    model.save_pretrained(
        folder, save_embedding_layers=_is_resized(model) or ("auto" if may_differ else False)
    )
    if not had_card:
        card.unlink(missing_ok=True)  # an empty form, with this machine's paths in it


def _is_resized(model: Any) -> bool:
    """Whether the vocabulary has another size than the base's config says, if that is on this machine."""
    import transformers

    adapters = model.active_peft_config
    try:
        base = transformers.AutoConfig.from_pretrained(
            adapters.base_model_name_or_path,
            revision=adapters.revision,
            local_files_only=True,
            trust_remote_code=False,
        )
        return bool(base.get_text_config().vocab_size != model.config.get_text_config().vocab_size)
    except (OSError, ValueError, TypeError, AttributeError):
        return False


def _origin(loaded_from: str) -> tuple[str, str | None]:
    """The name and commit by which another process finds a base model.

    >>> _origin("/cache/models--distilbert--distilgpt2/snapshots/" + "a" * 40)[0]
    'distilbert/distilgpt2'
    """
    if cached := CACHED_SNAPSHOT.search(Path(loaded_from).as_posix()):
        return cached["name"].replace("--", "/"), cached["commit"]
    return os.path.abspath(loaded_from) if os.path.isdir(loaded_from) else loaded_from, None
