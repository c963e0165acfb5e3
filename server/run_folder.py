"""The folder that holds everything about one run: lock it, resume from it, and leave the results in it."""

import fcntl
import json
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pydantic import ValidationError
from safetensors import SafetensorError
from torch import nn

from ..common.errors import InputError, RunError
from ..common.files import numbered, replacing
from ..rounds.records import Evaluation, Summary, Totals
from ..rounds.state import TrainerState, restore
from ..rounds.trainer import Trainer
from ..tasks.internal import findings_of
from ..training.config import Config
from ..training.config_file import load_config
from ..training.weights_file import save_weights
from .checkpoints import Checkpoints
from .event_file import EventFile
from .frozen_file import FROZEN, FrozenFile
from .partial_model import PartialModel
from .round_log import RoundLog
from .scores import Scores
from .stored_model import BEST

log = logging.getLogger(__name__)


def _new_path() -> Path:
    for name in numbered(time.strftime("%Y%m%d-%H%M%S")):
        path = Path("runs", name)
        path.parent.mkdir(exist_ok=True)
        with suppress(FileExistsError):
            path.mkdir()
            break
    return path


@contextmanager
def _usable(path: Path | None) -> Iterator[None]:
    try:
        yield
    except BlockingIOError:
        raise InputError(f"another master is using {path}. Stop it, or choose another --run-dir.") from None
    except OSError as error:
        raise InputError(
            f"cannot use {path or 'runs'} for the run: {error.strerror}. Check --run-dir."
        ) from None


class RunFolder:
    """One run's folder, locked until this process ends."""

    def __init__(self, path: Path | None) -> None:
        with _usable(path):
            self.path = path or _new_path()
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = (self.path / ".lock").open("ab")
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        self._frozen = FrozenFile(self.path)

    def resume(self, trainer: Trainer) -> tuple[Totals, RoundLog]:
        """Bring the trainer to the newest intact checkpoint, if any. A refusal changes nothing."""
        self.config = trainer.config
        self.checkpoints = Checkpoints(self.path / "checkpoints", self.config.train.keep_checkpoints)
        with _usable(self.path):
            state, damaged = self.checkpoints.newest()
            try:
                if state:
                    self._add_frozen(state, trainer)
                    restore(trainer, state)
                else:
                    self._check_fresh_start()
            except InputError as why:
                raise InputError(
                    f"cannot resume the run in {self.path}: {why} Or choose another --run-dir."
                ) from None
            if state:
                log.info("resuming after round %d", trainer.rounds_done)
                self._tell_changes(Config.model_validate(state.values["config"]))
            for folder in damaged:
                self.checkpoints.set_aside(folder)
            # First, because it marks the folder as a run's.
            rounds = RoundLog(self.path / "rounds.jsonl", trainer.rounds_done)
            self._save_if_changed("config.json", json.loads(self.config.to_json()))
            totals = Totals.model_validate(state.values["totals"]) if state else Totals()
            self._save_if_changed("task.json", findings_of(trainer.setup.task).facts)
            self.scores = Scores(
                self.path, self.config.train, trainer.rounds_done, trainer.model.frozen_ids()
            )
        self.events = EventFile(self.path, trainer.rounds_done)
        if rounds.cut:
            log.warning("%d rounds after the checkpoint will run again", rounds.cut)
        if rounds.newest < trainer.rounds_done:
            log.warning("%s ends at round %d, before the checkpoint", rounds.path, rounds.newest)
        return totals, rounds

    def _save_if_changed(self, name: str, content: object) -> None:
        """So a run resumes on a full disk, as it would have gone on."""
        path, text = self.path / name, (json.dumps(content, indent=2) + "\n").encode()
        if not (path.exists() and path.read_bytes() == text):
            with replacing(path) as partial:
                partial.write_bytes(text)

    def _add_frozen(self, state: TrainerState, trainer: Trainer) -> None:
        """Read those of the frozen parameters that the task's own model does not give."""
        today, saved = trainer.model.frozen_ids(), state.values.get("frozen", {})
        differing = {name: content for name, content in saved.items() if today.get(name) != content}
        state.tensors.update((f"frozen/{name}", tensor) for name, tensor in self._frozen.read(differing))

    def keep_frozen(self, trainer: Trainer) -> None:
        """Call this before writing anything that names the frozen parameters. Raises OSError."""
        self._frozen.keep(trainer.layout.frozen, trainer.model.frozen_ids())

    def partial_model(self, trainer: Trainer) -> PartialModel:
        with suppress(OSError):  # the next checkpoint reports it, and the task's own model may do
            self.keep_frozen(trainer)
        return PartialModel(trainer.model.result(), trainer.model.frozen_ids())

    def add_evaluation(self, evaluation: Evaluation, model: Callable[[], PartialModel]) -> None:
        self.scores.add(evaluation, model)
        self.events.add_evaluation(evaluation)

    def _check_fresh_start(self) -> None:
        rounds = self.path / "rounds.jsonl"
        started = rounds.exists() and rounds.stat().st_size > 0
        if (self.path / "model.safetensors").exists():
            raise InputError("it has a model but no checkpoint. Move the model away to start again.")
        for name in ("config.json", "task.json", "summary.json", "evaluations.jsonl", FROZEN, BEST):
            if (self.path / name).exists() and not rounds.exists():
                raise InputError(f"it is no run folder, and its {name} would be overwritten. Move that away.")
        if (
            started
            and load_config(self.path / "config.json").task.model_dump() != self.config.task.model_dump()
        ):
            raise InputError("it has other settings under [task].")
        if started:
            log.warning("%s has no checkpoint yet, so the run starts again from round 1", self.path)

    def _tell_changes(self, before: Config) -> None:
        old, new = before.model_dump(), self.config.model_dump()
        for section in new:
            for key in sorted(old[section].keys() | new[section].keys()):
                if (was := old[section].get(key)) != (now := new[section].get(key)):
                    log.info("%s.%s was %s, and is now %s", section, key, json.dumps(was), json.dumps(now))

    def suffix_for(self, summary: Summary) -> str:
        """A finished run's result is never replaced by that of a failed run, or of fewer rounds."""
        try:
            earlier = Summary.model_validate_json((self.path / "summary.json").read_bytes())
        except (OSError, ValidationError):
            return ""
        if earlier.error or (not summary.error and earlier.rounds <= summary.rounds):
            return ""
        suffix = f"-round-{summary.rounds}"
        log.warning("keeping the result of round %d; this one's files end in %s", earlier.rounds, suffix)
        return suffix

    def save_model(self, model: nn.Module, suffix: str) -> None:
        with self._writing(f"model{suffix}.safetensors") as partial:
            save_weights(model, partial)

    def save_summary(self, summary: Summary, suffix: str) -> None:
        with self._writing(f"summary{suffix}.json") as partial:
            partial.write_text(summary.model_dump_json(indent=2) + "\n", encoding="utf-8")

    @contextmanager
    def _writing(self, name: str) -> Iterator[Path]:
        try:
            with replacing(self.path / name) as partial:
                yield partial
        except (OSError, SafetensorError) as error:
            raise RunError(
                f"cannot write {self.path / name}: {error}. Resume the run to try again."
            ) from None
