"""The `text` task: GPT-2, from the transformers library, predicting the next token."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from ...common.errors import InputError, describe
from ...common.fields import Count, Fraction, Word
from ...common.files import read_json
from ..data import locate, readable_batches
from ..findings import Findings
from ..internal import CheckedTask
from ..weights import load_matching, read_weights
from .corpus import Tokens, Windows, as_bytes, read_corpus

try:
    import transformers
except ImportError:
    raise InputError('the task "text" needs the transformers library: pip install transformers') from None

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
TOKENIZER_CHUNK = 2**18  # characters that the tokenizer takes at once
EVALUATION_TOKENS = 2048  # in a batch


class Text(CheckedTask):
    """The task of predicting the next token of text files, with a GPT-2."""

    def __init__(
        self,
        root: str,
        model: Annotated[Literal["tiny", "mini", "small", "gpt2"] | None, Word] = None,
        context: Count | None = None,
        dropout: Fraction = 0.0,
        tokenizer: str | None = None,
        checkpoint: str | None = None,
        val_fraction: Fraction = 0.1,
        eval_samples: Count | None = None,
    ) -> None:
        path, self.eval_samples, self.findings = locate(root, "root"), eval_samples, Findings()
        base = path if path.is_dir() else path.parent
        self.checkpoint = locate(checkpoint, "checkpoint", base) if checkpoint else None
        if checkpoint and model:
            raise InputError("task.model and task.checkpoint both say what the model is. Give one.")
        source = locate(tokenizer, "tokenizer", base) if tokenizer else _tokenizer_in(self.checkpoint)
        self.tokenizer = _load_tokenizer(source) if source else None
        vocabulary = len(self.tokenizer) if self.tokenizer else 256

        if self.checkpoint:
            self.config = _checkpoint_config(self.checkpoint, vocabulary, context, self.tokenizer is not None)
        else:
            self.config = transformers.GPT2Config(**SIZES[model or "tiny"], **NO_SPECIAL_TOKENS)
            self.config.vocab_size = max(vocabulary, GPT2_VOCABULARY if model == "gpt2" else 0)
            self.config.n_positions = max(self.config.n_positions, context or 0)
        self.config.resid_pdrop = self.config.embd_pdrop = self.config.attn_pdrop = dropout
        self.config.use_cache = False

        encode = self._encode if self.tokenizer else as_bytes
        train, val = read_corpus(path, encode, val_fraction, self.findings)
        context = context or self.config.n_positions
        self.train, self.val = Windows(train, context), Windows(val, max(1, min(context, len(val) - 1)))
        if not len(self.train):
            self.findings.raise_errors()
            raise InputError(
                f"{path} has {len(train):,} tokens to train on, too few for a task.context of {context}."
            )
        self.findings.facts = {"tokens": len(train), "validation_tokens": len(val), "vocabulary": vocabulary}

    def _encode(self, text: str) -> Tokens:
        """In pieces that end at line ends, since a tokenizer needs a hundred bytes for each character."""
        assert self.tokenizer
        parts, start = [np.empty(0, np.int32)], 0
        while start < len(text):
            end = text.find("\n", start + TOKENIZER_CHUNK) + 1 or len(text)
            ids = self.tokenizer(text[start:end], add_special_tokens=False, verbose=False)["input_ids"]
            parts.append(np.array(ids, np.int32))
            start = end
        return np.concatenate(parts)

    def model(self) -> nn.Module:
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

    def loss(self, model: nn.Module, batch: torch.Tensor) -> torch.Tensor:
        logits = model(input_ids=batch[:, :-1]).logits
        return functional.cross_entropy(logits.flatten(0, 1), batch[:, 1:].flatten())

    def evaluate(self, model: nn.Module) -> dict[str, float | None]:
        device, total, count = next(model.parameters()).device, 0.0, 0
        batch_size = max(1, EVALUATION_TOKENS // self.val.context)
        for samples in readable_batches(self.val, self.eval_samples, batch_size):
            total += float(self.loss(model, torch.stack(samples).to(device))) * len(samples)
            count += len(samples)
        return {"loss": total / count, "perplexity": math.exp(min(total / count, 700))} if count else {}


def _tokenizer_in(checkpoint: Path | None) -> Path | None:
    has_one = checkpoint and any((checkpoint / name).exists() for name in ("tokenizer.json", "vocab.json"))
    return checkpoint if has_one else None


def _load_tokenizer(path: Path) -> Any:
    """Only from data files: never from the network, and never with code that comes with them."""
    file = path if path.is_file() else path / "tokenizer.json"
    try:
        if file.is_file():
            return transformers.PreTrainedTokenizerFast(tokenizer_file=str(file))
        if (path / "vocab.json").is_file() and (path / "merges.txt").is_file():
            return transformers.GPT2TokenizerFast.from_pretrained(path.resolve(), local_files_only=True)
    except Exception as error:
        raise InputError(f"the tokenizer in {path} cannot be read: {describe(error)}") from None
    raise InputError(f"{path} has neither tokenizer.json, nor vocab.json with merges.txt.")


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
