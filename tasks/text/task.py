"""The `text` task: a causal language model of the transformers library, predicting the next token."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from pydantic import TypeAdapter
from torch import nn
from torch.nn import functional

from ...common.errors import InputError, Shareable
from ...common.fields import Count, Fraction
from ..data import locate, readable_batches
from ..findings import Findings
from ..internal import CheckedTask, Role
from ..sites import (
    MASTER_VALIDATES,
    Surveys,
    agreed_by,
    fewest_scored,
    fraction_held_out,
    is_evaluated,
    is_master,
    is_site,
    require_some_data,
    same_in_all,
)
from .columns import refuse_misnamed_table
from .corpus import Windows, read_corpus
from .files import DataFiles, find_files, find_validation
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
HOLDS = {
    Form.WINDOWS: "running text",
    Form.TEXT: "rows of text",
    Form.COMPLETION: "rows of a prompt and a completion",
    Form.CHAT: "rows of chats",
}
ONE_FORM = "Keep to one form in a run."
NO_TEXT = Windows(np.empty(0, np.uint8), 1)

Column = str | list[str] | Literal[False] | None


@dataclass(frozen=True)
class Data:
    """What `task.root` holds, before it is tokenized. Only a master may have no files."""

    path: Path
    files: DataFiles | None
    tables: Tables | None = None

    @property
    def base(self) -> Path:
        return self.path if self.path.is_dir() else self.path.parent

    @property
    def form(self) -> Form | None:
        return self.tables.form if self.tables else Form.WINDOWS if self.files else None


def _find_data(
    root: str | None, column: Column, role: Role | None, findings: Findings, *, fine_tuning: bool
) -> Data:
    if root is None and is_master(role):
        return Data(Path(), None)
    path = locate(root or "", "root")
    files = (find_validation if is_master(role) else find_files)(path, findings, fine_tuning=fine_tuning)
    if not files:
        return Data(path, None)
    if column and not files.are_tables:
        raise InputError(f"task.column is for JSON, CSV or Parquet, and {files.first} is plain text.")
    if fine_tuning and column is None and not files.are_tables:
        refuse_misnamed_table(files.first)
    wanted = [column] if isinstance(column, str) else column or []
    has_rows = files.are_tables and column is not False
    return Data(path, files, Tables(files, wanted, findings) if has_rows else None)


class Text(CheckedTask):
    """The task of predicting the next token of running text. For a table, it becomes a `TextRows`."""

    def __init__(
        self,
        root: str | None,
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
        column: Column = None,
        role: Role | None = None,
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
        self.findings, self.role, agreed = Findings(), role, agreed_by(role)
        self.eval_samples = eval_samples or (FINE_TUNING_EVAL_SAMPLES if pretrained else None)
        data = _find_data(
            root, column, role, self.findings, fine_tuning=bool(pretrained)
        )  # before any download
        form = data.form or Form(agreed["form"])
        if agreed and form != agreed["form"]:
            raise Shareable(
                f"{'this shard' if is_site(role) else 'task.root'} holds {HOLDS[form]}, and the run is on "
                f"{HOLDS[Form(agreed['form'])]}. {ONE_FORM}"
            )
        self.language_model = LanguageModel(options, data.base, form)
        if agreed:
            self._check_tokenizes_as(agreed)
        val_fraction = fraction_held_out(role, val_fraction)
        if form is not Form.WINDOWS:
            # Only a class without `mean_over` lets the first release's workers join a run on running text.
            self.__class__ = TextRows
        if data.tables:
            self._read_rows(data.path, data.tables, val_fraction)
        elif data.files:
            self._read_windows(data.path, data.files, val_fraction)
        else:
            self.train = self.val = NO_TEXT
        if is_master(role) and data.files and not len(self.val):
            self.findings.raise_errors()
            raise InputError(
                f"task.root {data.path} has nothing to score within task.context. Give the master more text, "
                "or remove task.root so that the sites evaluate."
            )
        if is_site(role) and len(self.val) < fewest_scored(role):
            self.val = NO_TEXT
        counts = {"tokens": len(self.train.tokens), "validation_tokens": len(self.val.tokens)}
        self.findings.facts |= counts | self.language_model.facts()

    def _check_tokenizes_as(self, agreed: Mapping[str, Any]) -> None:
        way_out = "Use the files that the master began with for task.tokenizer, checkpoint or pretrained."
        if self.language_model.tokenizer.digest() != agreed["tokenizer"]:
            raise Shareable(f"the tokenizer or chat template here differs from the run's. {way_out}")
        if self.language_model.context != agreed["context"]:
            raise Shareable(
                f"the model here has a context of {self.language_model.context} tokens, and the run's "
                f"has {agreed['context']}. {way_out}"
            )

    def survey(self) -> dict[str, Any]:
        return {"holds": HOLDS[self.language_model.form]}

    @classmethod
    def agree(cls, options: Mapping[str, Any], surveys: Surveys) -> dict[str, Any]:
        keys, column = (
            ModelOptions.model_validate(options),
            TypeAdapter(Column).validate_python(options.get("column")),
        )
        master = Role(holds_shard=False)
        data = _find_data(options.get("root"), column, master, Findings(), fine_tuning=bool(keys.pretrained))
        require_some_data(bool(data.files), surveys)
        forms = {phrase: form for form, phrase in HOLDS.items()}
        form = data.form or forms[same_in_all(surveys, "holds", ONE_FORM)]
        language_model = LanguageModel(keys, data.base, form)
        return {
            MASTER_VALIDATES: bool(data.files),
            "form": str(form),
            "tokenizer": language_model.tokenizer.digest(),
            "context": language_model.context,
        }

    def _read_windows(self, path: Path, files: DataFiles, val_fraction: float) -> None:
        language_model, context = self.language_model, self.language_model.context
        tokenizer = None if language_model.source.reads_bytes else language_model.tokenizer
        train, val = read_corpus(files, tokenizer, val_fraction, self.findings)
        val_context = max(1, min(context, (len(val) - 1) // fewest_scored(self.role)))
        self.train, self.val = Windows(train, context), Windows(val, val_context)
        if files.train and not len(self.train):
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
        if tables.files.train and not len(self.train):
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
        if is_evaluated(self.role, len(self.val)):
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
        if min(len(self.val), self.eval_samples or len(self.val)) < fewest_scored(self.role):
            return {}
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
