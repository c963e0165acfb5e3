"""A GPT-2 of a given size that starts from random weights, or from those of `task.checkpoint`."""

from pathlib import Path
from typing import Any

import transformers
from torch import nn

from ...common.errors import InputError
from ...common.files import read_json
from ..data import locate
from ..weights import load_matching, read_weights
from .options import ModelOptions
from .tokenizer import byte_tokenizer, read_tokenizer

SIZES = {
    "tiny": {"n_layer": 2, "n_embd": 64, "n_head": 4, "n_positions": 64},
    "mini": {"n_layer": 4, "n_embd": 128, "n_head": 4, "n_positions": 128},
    "small": {"n_layer": 6, "n_embd": 384, "n_head": 6, "n_positions": 256},
    "gpt2": {"n_layer": 12, "n_embd": 768, "n_head": 12, "n_positions": 1024},
}
NO_SPECIAL_TOKENS = {"bos_token_id": None, "eos_token_id": None}
GPT2_VOCABULARY = 50257
# What is taken from a checkpoint's config.json. Other keys there can make transformers fetch and run code.
ARCHITECTURE_KEYS = (
    *("vocab_size", "n_positions", "n_embd", "n_layer", "n_head", "n_inner", "activation_function"),
    *("layer_norm_epsilon", "scale_attn_weights", "scale_attn_by_inverse_layer_idx", "tie_word_embeddings"),
)


class Gpt2:
    """The model of a run without `task.pretrained`. Relative paths are tried under `base` first."""

    def __init__(self, options: ModelOptions, base: Path, *, with_end: bool) -> None:
        self.checkpoint = locate(options.checkpoint, "checkpoint", base) if options.checkpoint else None
        given = options.tokenizer
        source = locate(given, "tokenizer", base) if given else _tokenizer_in(self.checkpoint)
        self.folders = {"checkpoint": self.checkpoint, "tokenizer": source}
        self.reads_bytes = source is None
        self.tokenizer = (
            read_tokenizer(source, with_end=with_end) if source else byte_tokenizer(with_end=with_end)
        )
        vocabulary = len(self.tokenizer)
        if self.checkpoint:
            self.config = _checkpoint_config(self.checkpoint, vocabulary, options.context, source is not None)
        else:
            self.config = transformers.GPT2Config(**SIZES[options.model or "tiny"], **NO_SPECIAL_TOKENS)
            self.config.vocab_size = max(vocabulary, GPT2_VOCABULARY if options.model == "gpt2" else 0)
            self.config.n_positions = max(self.config.n_positions, options.context or 0)
        self.config.resid_pdrop = self.config.embd_pdrop = self.config.attn_pdrop = options.dropout or 0.0
        self.config.use_cache = False
        self.embeddings: int = self.config.vocab_size
        self.context: int = options.context or self.config.n_positions

    def build(self) -> nn.Module:
        model: nn.Module = transformers.GPT2LMHeadModel(self.config)
        return model

    def initialize(self, model: nn.Module) -> None:
        folder = self.checkpoint
        if not folder:
            return
        files = sorted(folder.glob("*.safetensors")) or sorted(folder.glob("pytorch_model*.bin"))
        if not files:
            raise InputError(f"task.checkpoint {folder} has no model.safetensors or pytorch_model.bin.")
        tensors = {
            name if name.startswith(("transformer.", "lm_head.")) else f"transformer.{name}": tensor
            for file in files
            for name, tensor in read_weights(file).items()
            if not name.endswith((".attn.bias", ".attn.masked_bias"))  # masks, which old versions saved
        }
        embedding = tensors.get("transformer.wte.weight", tensors.get("lm_head.weight"))
        if embedding is not None and self.config.tie_word_embeddings:  # then a file may hold only one
            tensors = {"transformer.wte.weight": embedding, "lm_head.weight": embedding} | tensors
        load_matching(model, tensors, f"task.checkpoint {folder}", target="the model in its config.json")


def _tokenizer_in(checkpoint: Path | None) -> Path | None:
    has_one = checkpoint and any((checkpoint / name).exists() for name in ("tokenizer.json", "vocab.json"))
    return checkpoint if has_one else None


def _checkpoint_config(folder: Path, vocabulary: int, context: int | None, has_tokenizer: bool) -> Any:
    path = folder / "config.json"
    values = read_json(path)
    if not isinstance(values, dict) or values.get("model_type", "gpt2") != "gpt2":
        raise InputError(f"{path} does not describe a GPT-2.")
    architecture = {key: values[key] for key in ARCHITECTURE_KEYS if key in values}
    config = transformers.GPT2Config(**architecture, **NO_SPECIAL_TOKENS)
    if config.vocab_size < vocabulary or (config.vocab_size != vocabulary and not has_tokenizer):
        raise InputError(
            f"{path} is for {config.vocab_size:,} tokens, not {vocabulary:,}. Give its task.tokenizer."
        )
    if context and context > config.n_positions:
        raise InputError(f"task.context is {context}, and {path} allows {config.n_positions}.")
    return config
