"""The `text` task: GPT-2, from the transformers library, predicting the next token."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from ..common.errors import InputError, describe
from ..common.fields import Count, Fraction, Word
from ..common.files import read_json
from .corpus import Tokens, Windows, as_bytes, read_corpus
from .data import locate, readable_batches
from .findings import CheckedTask, Findings
from .weights import load_matching, read_weights

try:
    import transformers
except ImportError:
    raise InputError('the task "text" needs the transformers library: pip install transformers') from None

SIZES = {  # layers, width, heads, context
    "tiny": (2, 64, 4, 64),
    "mini": (4, 128, 4, 128),
    "small": (6, 384, 6, 256),
    "gpt2": (12, 768, 12, 1024),
}
GPT2_VOCABULARY = 50257
# What is taken from a checkpoint's config.json. Other keys there can make transformers fetch and run code.
ARCHITECTURE = (
    *("vocab_size", "n_positions", "n_embd", "n_layer", "n_head", "n_inner", "activation_function"),
    *("layer_norm_epsilon", "scale_attn_weights", "scale_attn_by_inverse_layer_idx", "tie_word_embeddings"),
)
PIECE = 2**18  # characters that the tokenizer takes at once
EVALUATION_TOKENS = 2048  # in a batch


class Text(CheckedTask):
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
            layers, width, heads, usual = SIZES[model or "tiny"]
            self.config = transformers.GPT2Config(
                vocab_size=max(vocabulary, GPT2_VOCABULARY if model == "gpt2" else 0),
                n_positions=max(usual, context or 0),
                n_layer=layers,
                n_embd=width,
                n_head=heads,
                bos_token_id=None,
                eos_token_id=None,
            )
        self.config.update(
            {"resid_pdrop": dropout, "embd_pdrop": dropout, "attn_pdrop": dropout, "use_cache": False}
        )

        train, val = read_corpus(
            path, self._encode if self.tokenizer else as_bytes, val_fraction, self.findings
        )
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
            end = text.find("\n", start + PIECE) + 1 or len(text)
            ids = self.tokenizer(text[start:end], add_special_tokens=False, verbose=False)["input_ids"]
            parts.append(np.array(ids, np.int32))
            start = end
        return np.concatenate(parts)

    def model(self) -> nn.Module:
        model: nn.Module = transformers.GPT2LMHeadModel(self.config)
        return model

    def initialize(self, model: nn.Module) -> None:
        if not self.checkpoint:
            return
        files = sorted(self.checkpoint.glob("*.safetensors")) or sorted(
            self.checkpoint.glob("pytorch_model*.bin")
        )
        if not files:
            raise InputError(
                f"task.checkpoint {self.checkpoint} has no model.safetensors or pytorch_model.bin."
            )
        tensors = {
            name if name.startswith(("transformer.", "lm_head.")) else f"transformer.{name}": tensor
            for file in files
            for name, tensor in read_weights(file).items()
            if not name.endswith((".attn.bias", ".attn.masked_bias"))  # masks, which old versions saved
        }
        if embedding := [tensors[n] for n in ("transformer.wte.weight", "lm_head.weight") if n in tensors]:
            tensors = {"transformer.wte.weight": embedding[0], "lm_head.weight": embedding[0]} | tensors
        if fresh := load_matching(model, tensors, str(self.checkpoint)):
            raise InputError(
                f'task.checkpoint {self.checkpoint} lacks {len(fresh)} tensors, such as "{fresh[0]}".'
            )

    def dataset(self) -> Windows:
        return self.train

    def loss(self, model: nn.Module, batch: torch.Tensor) -> torch.Tensor:
        logits = model(input_ids=batch[:, :-1]).logits
        return functional.cross_entropy(logits.flatten(0, 1), batch[:, 1:].flatten())

    def evaluate(self, model: nn.Module) -> dict[str, float | None]:
        device, total, count = next(model.parameters()).device, 0.0, 0
        for samples in readable_batches(
            self.val, self.eval_samples, max(1, EVALUATION_TOKENS // self.val.context)
        ):
            total += float(self.loss(model, torch.stack(samples).to(device))) * len(samples)
            count += len(samples)
        return {"loss": total / count, "perplexity": math.exp(min(total / count, 700))} if count else {}

    def read_everything(self) -> None:
        """The constructor has."""


def _tokenizer_in(checkpoint: Path | None) -> Path | None:
    has_one = checkpoint and any((checkpoint / name).exists() for name in ("tokenizer.json", "vocab.json"))
    return checkpoint if has_one else None


def _load_tokenizer(path: Path) -> Any:
    """Only from data files: never from the network, and never with code that comes with them."""
    try:
        if path.is_file() or (path / "tokenizer.json").is_file():
            return transformers.PreTrainedTokenizerFast(
                tokenizer_file=str(path if path.is_file() else path / "tokenizer.json")
            )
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
    config = transformers.GPT2Config(
        **{key: values[key] for key in ARCHITECTURE if key in values}, bos_token_id=None, eos_token_id=None
    )
    if config.vocab_size < vocabulary or (config.vocab_size != vocabulary and not has_tokenizer):
        raise InputError(
            f"{path} is for {config.vocab_size:,} tokens, not {vocabulary:,}. Give its task.tokenizer."
        )
    if context and context > config.n_positions:
        raise InputError(f"task.context is {context}, and {path} allows {config.n_positions}.")
    return config
