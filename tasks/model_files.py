"""The files of a pretrained model: which of them are used, and what in them could lead to foreign code."""

import hashlib
import json
import os
import shutil
import tempfile
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from ..common.errors import InputError
from ..common.files import read_json

WEIGHTS, WEIGHTS_INDEX = "model.safetensors", "model.safetensors.index.json"
NO_SAFETENSORS = (
    f"lacks its weights in the safetensors format ({WEIGHTS}, or every part that {WEIGHTS_INDEX} lists). "
    "Other formats can hold code and are not read. If you trust the model, load it with its own library, "
    "save it to a folder, and name that."
)
# The files that name classes, each with the key that says which class the model needs.
CLASS_KEYS = {
    "config.json": "architectures",
    "tokenizer_config.json": "tokenizer_class",
    "preprocessor_config.json": "image_processor_type",
    "processor_config.json": "processor_class",
}
DESCRIPTION_PATTERNS = (
    *CLASS_KEYS,
    *(WEIGHTS_INDEX, "adapter_config.json", "generation_config.json"),
    *("tokenizer.json", "special_tokens_map.json", "added_tokens.json", "tekken.json"),
    *("vocab.json", "vocab.txt", "merges.txt", "*.model", "tokenizer.model.v*", "*.tiktoken", "emoji.json"),
    *("chat_template.json", "chat_template.jinja", "additional_chat_templates/*.jinja"),
)
# These name code in a repository, kernels to fetch, or files to read in place of the checked ones.
UNSAFE_KEYS = {
    *("auto_map", "custom_pipelines", "custom_generate", "trust_remote_code"),
    *("attn_implementation", "_attn_implementation", "_attn_implementation_internal"),
    *("experts_implementation", "_experts_implementation", "_experts_implementation_internal"),
    *("configuration_files", "transformers_weights", "gguf_file"),
}
TABLES_OF_NAMES = ("label2id", "label_descriptions")  # their keys are data, and no settings


def is_description(file: str) -> bool:
    """Whether a file, by its path in the repository, is a part of the config, tokenizer or preprocessing."""
    return any(fnmatchcase(file, p) and file.count("/") == p.count("/") for p in DESCRIPTION_PATTERNS)


def read_settings(path: Path) -> dict[str, Any]:
    """A JSON file of settings. One that does not exist has none."""
    settings = read_json(path) if path.exists() else {}
    if not isinstance(settings, dict):
        raise InputError(f"{path}: must hold a JSON object.")
    return settings


def weight_files(name: str, folder: Path) -> list[str]:
    """The files that should hold the weights."""
    if (folder / WEIGHTS).exists() or not (folder / WEIGHTS_INDEX).exists():
        return [WEIGHTS]
    parts = read_settings(folder / WEIGHTS_INDEX).get("weight_map")
    files = sorted(set(map(str, parts.values()))) if isinstance(parts, dict) else []
    if not files or any(not file.endswith(".safetensors") or Path(file).name != file for file in files):
        raise InputError(f'task.pretrained "{name}" {NO_SAFETENSORS}')
    return files


def check_description(name: str, folder: Path) -> None:
    """Refuse what is no whole model, or cannot be loaded by the installed libraries alone."""
    import transformers

    what = f'task.pretrained "{name}"'
    if (folder / "adapter_config.json").exists():
        raise InputError(
            f"{what} holds adapters, not a whole model. Merge them into their base model, as "
            "`gc-master export --merge` does, and name that folder."
        )
    if not (folder / "config.json").exists():
        raise InputError(f"{what} has no config.json. Name a model that transformers or timm has saved.")
    if read_settings(folder / "config.json").get("quantization_config"):
        raise InputError(f"{what} is quantized, and cannot be trained. Name the model that it was made from.")
    for file, key in CLASS_KEYS.items():
        settings = read_settings(folder / file)
        if not settings.get("auto_map"):
            continue
        named = settings.get(key) or [""]
        classes = [str(item).removesuffix("Fast") for item in (named if isinstance(named, list) else [named])]
        if not set(classes) <= set(dir(transformers)):
            raise InputError(
                f"{what} needs code from its own repository (auto_map in {file}), which is never run. Choose "
                f"a model that transformers {transformers.__version__} has built in, or upgrade transformers."
            )


def without_code(folder: Path) -> Path:
    """The folder itself or, if it has any of UNSAFE_KEYS, a folder of links to it with clean settings."""
    from huggingface_hub import cached_assets_path, constants

    cleaned = {}
    for file in (*CLASS_KEYS, "generation_config.json"):
        settings = read_settings(folder / file)
        if _without_unsafe_keys(settings) != settings:
            cleaned[file] = json.dumps(_without_unsafe_keys(settings), indent=2)
    if not cleaned:
        return folder
    folder = folder.absolute()
    files = sorted(
        path.relative_to(folder).as_posix() for path in (*folder.glob("*"), *folder.glob("*/*.jinja"))
    )
    files = [file for file in files if is_description(file) or file.endswith(".safetensors")]
    digest = hashlib.sha256(json.dumps([str(folder), files, cleaned]).encode()).hexdigest()
    # The path ends as the original's does, which in the hub's cache tells the model and the commit.
    copies = cached_assets_path("gradcode", "without-code", assets_dir=constants.HF_ASSETS_CACHE)
    copy = Path(copies, digest[:32], *folder.resolve().parts[1:][-3:])
    if not copy.exists():
        copy.parent.mkdir(parents=True, exist_ok=True)
        partial = Path(tempfile.mkdtemp(dir=copy.parent))
        for file in files:
            (partial / file).parent.mkdir(exist_ok=True)
            if file in cleaned:
                (partial / file).write_text(cleaned[file])
            else:
                (partial / file).symlink_to(folder / file)
        try:
            os.rename(partial, copy)
        except OSError:  # another process was first
            shutil.rmtree(partial)
    return copy


def _without_unsafe_keys(value: Any) -> Any:
    if isinstance(value, list):
        return [_without_unsafe_keys(item) for item in value]
    if not isinstance(value, dict):
        return value
    return {
        key: item if key in TABLES_OF_NAMES else _without_unsafe_keys(item)
        for key, item in value.items()
        if key not in UNSAFE_KEYS
    }
