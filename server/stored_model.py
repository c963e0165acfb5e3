"""Find a model in a run folder, whether the run has finished, is going or was killed. It only reads."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError
from safetensors import SafetensorError
from torch import nn

from ..common.errors import InputError, describe
from ..rounds.records import Summary
from ..rounds.state import TrainerState
from ..training.weights_file import load_weights
from .checkpoints import VALUES, Checkpoints, Damaged, read_checkpoint
from .partial_model import PartialModel, evaluation_in

FINAL, BEST = "model.safetensors", "best.safetensors"


@dataclass(frozen=True)
class StoredModel:
    """One of a run's models."""

    run: Path
    round: int  # 0 also for a final model whose summary is lost
    source: str  # what it is, for the user
    _load: Callable[[nn.Module], None]
    is_final: bool = False

    def load_into(self, model: nn.Module) -> None:
        with _explained(f"{self.source} in {self.run} does not load into the task's model"):
            self._load(model)


@contextmanager
def _explained(what: str) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, OSError, ValueError, KeyError, SafetensorError, Damaged) as error:
        cause = " ".join((describe(error) if isinstance(error, KeyError) else str(error)).split())
        raise InputError(f"{what}: {cause[:400]}") from None


def find_model(path: Path, *, best: bool = False) -> StoredModel:
    """The newest or the best model of a run folder, or the model of one checkpoint's folder."""
    if (path / VALUES).is_file():
        run = _run_folder(path.resolve().parent.parent)
        if best:
            raise InputError(f"{path} is one checkpoint. For --best, name the run folder {run}.")
        with _explained(f"the checkpoint {path} is damaged"):
            return _of_checkpoint(run, read_checkpoint(path))
    return _best(_run_folder(path)) if best else _newest(_run_folder(path))


def _run_folder(path: Path) -> Path:
    if not (path / "config.json").is_file():
        raise InputError(f"{path} is not a run folder: it has no config.json.")
    return path


def _best(run: Path) -> StoredModel:
    if not (run / BEST).is_file():
        raise InputError(
            f'{run} has no best model. A run keeps one with train.keep_best, such as "min:loss".'
        )
    with _explained(f"{run / BEST} is damaged"):
        number, model = evaluation_in(run / BEST).round, PartialModel.read(run / BEST)
    return StoredModel(
        run, number, f"the best model (round {number})", lambda into: model.load_into(into, run)
    )


def _newest(run: Path) -> StoredModel:
    checkpoints, finished = Checkpoints(run / "checkpoints", keep=0), _finished_round(run)
    has_final = (run / FINAL).is_file()
    if not has_final or checkpoints.newest_round > finished:
        state, _ = checkpoints.newest()
        if state and (not has_final or state.values["round"] > finished):
            return _of_checkpoint(run, state)
    if not has_final:
        raise InputError(
            f"{run} has no {FINAL} and no checkpoint yet. The first comes after train.checkpoint_every "
            "rounds, or with `gc-master stop`."
        )
    source = f"the final model (round {finished})" if finished else "the final model"
    return StoredModel(run, finished, source, lambda model: load_weights(model, run / FINAL), is_final=True)


def _finished_round(run: Path) -> int:
    """After a failure, the summary does not tell which round the final model is of."""
    try:
        summary = Summary.model_validate_json((run / "summary.json").read_bytes())
    except (OSError, ValidationError):
        return 0
    return 0 if summary.error else summary.rounds


def _of_checkpoint(run: Path, state: TrainerState) -> StoredModel:
    number, model = state.values["round"], PartialModel.of_checkpoint(state)
    return StoredModel(
        run, number, f"the checkpoint of round {number}", lambda into: model.load_into(into, run)
    )
