"""The `text` task: a causal language model of the transformers library, predicting the next token."""

import math
from collections.abc import Collection
from pathlib import Path
from typing import Any, Literal

import torch
from torch import nn
from torch.nn import functional

from ...common.errors import InputError
from ...common.fields import Count, Fraction
from ..data import locate, readable_batches
from ..findings import Findings
from ..internal import CheckedTask
from .columns import refuse_misnamed_table
from .corpus import Windows, read_corpus
from .files import DataFiles, find_files
from .language_model import LanguageModel
from .options import Dtype, Form, ModelOptions, Rank, Size
from .pretrained import PretrainedModel
from .rows import IGNORED, Tables, padded

EVALUATION_TOKENS = 2048  # in a batch
FINE_TUNING_EVAL_SAMPLES = 1000
LORA_RATE, FULL_RATE = 3e-4, 5e-5
FINE_TUNING = {
    "train.optimizer": "adamw",
    "train.batch_size": 8,
    "train.clip": 1.0,
    "train.schedule": "cosine",
    "train.epochs": 3,
}


class Text(CheckedTask):
    """The task of predicting the next token of running text. For a table, it becomes a `TextRows`."""

    def __init__(
        self,
        root: str,
        model: Size = None,
        context: Count | None = None,
        dropout: Fraction | None = None,
        tokenizer: str | None = None,
        checkpoint: str | None = None,
        val_fraction: Fraction = 0.1,
        eval_samples: Count | None = None,
        pretrained: str | None = None,
        revision: str | None = None,
        lora_rank: Rank = None,
        dtype: Dtype = None,
        gradient_checkpointing: bool = False,
        column: str | list[str] | Literal[False] | None = None,
    ) -> None:
        options = ModelOptions(
            model=model,
            context=context,
            dropout=dropout,
            tokenizer=tokenizer,
            checkpoint=checkpoint,
            pretrained=pretrained,
            revision=revision,
            lora_rank=lora_rank,
            dtype=dtype,
            gradient_checkpointing=gradient_checkpointing,
        )
        path, self.findings = locate(root, "root"), Findings()
        self.eval_samples = eval_samples or (FINE_TUNING_EVAL_SAMPLES if pretrained else None)
        files = find_files(path, self.findings, fine_tuning=bool(pretrained))
        if column and not files.are_tables:
            raise InputError(f"task.column is for JSON, CSV or Parquet, and {files.train[0]} is plain text.")
        if pretrained and column is None and not files.are_tables:
            refuse_misnamed_table(files.train[0])
        wanted = [column] if isinstance(column, str) else column or []
        has_rows = files.are_tables and column is not False
        tables = Tables(files, wanted, self.findings) if has_rows else None  # before any download
        base = path if path.is_dir() else path.parent
        self.language_model = LanguageModel(options, base, tables.form if tables else Form.WINDOWS)
        if tables:
            # Only a class without `mean_over` lets the first release's workers join a run on running text.
            self.__class__ = TextRows
            self._read_rows(path, tables, val_fraction)
        else:
            self._read_windows(path, files, val_fraction)
        counts = {"tokens": len(self.train.tokens), "validation_tokens": len(self.val.tokens)}
        self.findings.facts |= counts | self.language_model.facts()

    def _read_windows(self, path: Path, files: DataFiles, val_fraction: float) -> None:
        language_model, context = self.language_model, self.language_model.context
        tokenizer = None if language_model.source.reads_bytes else language_model.tokenizer
        train, val = read_corpus(files, tokenizer, val_fraction, self.findings)
        self.train, self.val = Windows(train, context), Windows(val, max(1, min(context, len(val) - 1)))
        if not len(self.train):
            self.findings.raise_errors()
            raise InputError(
                f"{path} has {len(train):,} tokens to train on, too few for a task.context of {context}."
            )

    def _read_rows(self, path: Path, tables: Tables, val_fraction: float) -> None:
        language_model = self.language_model
        if language_model.context < 2:
            raise InputError("task.context is 1, and a row needs at least 2 tokens to learn from.")
        if language_model.lacks_template:
            advice = 'Turns are written as "User: ..." and "Assistant: ...".'
            self.findings.note("models without a chat template", "this run's", advice=advice)
        if not language_model.tokenizer.end:
            advice = "The model cannot learn where an answer stops."
            self.findings.note("tokenizers without an end token", "this run's", advice=advice)
        self.train, self.val = tables.read(language_model.tokenizer, language_model.context, val_fraction)
        if not len(self.train):
            too_long = self.findings.facts["rows_too_long"]
            cause = f"no answer starts within the task.context of {language_model.context}. Raise it"
            empty = "each has an empty text, prompt or answer, or is a chat without an assistant's reply"
            raise InputError(f"{path} has no row to learn from: {cause if too_long else empty}.")
        self.findings.facts["validation_samples"] = len(self.val)

    def default_settings(self, given: Collection[str]) -> dict[str, Any]:
        source = self.language_model.source
        if not isinstance(source, PretrainedModel):
            return {}
        settings = FINE_TUNING | {"train.lr": LORA_RATE if source.lora_rank else FULL_RATE}
        if len(self.val):
            settings["train.eval_every"] = "epoch"
        if source.files.revision:
            settings["task.revision"] = source.files.revision
        return settings

    def model(self) -> nn.Module:
        return self.language_model.build()

    def initialize(self, model: nn.Module) -> None:
        self.language_model.source.initialize(model)

    def loss(self, model: nn.Module, batch: Any) -> torch.Tensor:
        logits = model(input_ids=batch[:, :-1], use_cache=False).logits
        return functional.cross_entropy(logits.flatten(0, 1).float(), batch[:, 1:].flatten())

    def evaluate(self, model: nn.Module) -> dict[str, float | None]:
        device, total, count = next(model.parameters()).device, 0.0, 0.0
        context = self.val.context if isinstance(self.val, Windows) else self.language_model.context
        for samples in readable_batches(self.val, self.eval_samples, max(1, EVALUATION_TOKENS // context)):
            batch = self.collate(samples)
            batch = (
                {k: v.to(device) for k, v in batch.items()} if isinstance(batch, dict) else batch.to(device)
            )
            weight = float(self.mean_over(batch) or len(samples))
            total += float(self.loss(model, batch)) * weight
            count += weight
        return {"loss": total / count, "perplexity": math.exp(min(total / count, 700))} if count else {}


class TextRows(Text):
    """The same task on rows, whose loss is the mean over the tokens that are learned."""

    def collate(self, samples: list[Any]) -> dict[str, torch.Tensor]:
        return padded(samples)

    def mean_over(self, batch: Any) -> torch.Tensor:
        count: torch.Tensor = (batch["labels"][:, 1:] != IGNORED).sum()
        return count

    def loss(self, model: nn.Module, batch: Any) -> torch.Tensor:
        inputs = {key: batch[key][:, :-1] for key in ("input_ids", "attention_mask")}
        logits, targets = model(**inputs, use_cache=False).logits, batch["labels"][:, 1:]
        learned = targets != IGNORED
        return functional.cross_entropy(logits[learned].float(), targets[learned])
