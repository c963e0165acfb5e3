"""The folder that holds everything about one run."""

import logging
import time
from pathlib import Path

from safetensors import SafetensorError
from safetensors.torch import save_model
from torch import nn

from ..common.errors import InputError, RunError
from ..training.config import Config
from .files import replacing
from .records import RoundRecord, Summary

log = logging.getLogger(__name__)


def new_path() -> Path:
    stamp = time.strftime("%Y%m%d-%H%M%S")
    names = (stamp if n == 1 else f"{stamp}-{n}" for n in range(1, 10**6))
    return next(path for name in names if not (path := Path("runs", name)).exists())


class RunFolder:
    def __init__(self, path: Path, config: Config) -> None:
        self.path = path
        if (path / "rounds.jsonl").exists():
            raise InputError(f"{path} already holds a run. Choose another --run-dir.")
        try:
            path.mkdir(parents=True, exist_ok=True)
            (path / "config.json").write_text(config.to_json() + "\n", encoding="utf-8")
            self._rounds = (path / "rounds.jsonl").open("ab", buffering=0)
        except OSError as error:
            raise InputError(f"cannot use {path} as the run folder: {error.strerror}.") from None

    def append(self, record: RoundRecord) -> None:
        self._rounds.write(record.model_dump_json().encode() + b"\n")

    def save_model(self, model: nn.Module) -> None:
        try:
            with replacing(self.path / "model.safetensors") as partial:
                save_model(model, str(partial))
        except (OSError, SafetensorError) as error:
            raise RunError(f"cannot write {self.path / 'model.safetensors'}: {error}") from None

    def save_summary(self, summary: Summary) -> None:
        with replacing(self.path / "summary.json") as partial:
            partial.write_text(summary.model_dump_json(indent=2) + "\n", encoding="utf-8")
