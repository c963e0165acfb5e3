"""Checkpoints on disk: a folder each, with `tensors.safetensors` and `state.json`.

A folder gets its name only when it is whole and synced, and old ones go only after that.
"""

import hashlib
import json
import logging
import re
import shutil
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from safetensors.torch import load_file, save_file

from ..common.errors import InputError, describe
from ..common.files import numbered, sync
from ..rounds.state import TrainerState

log = logging.getLogger(__name__)

FORMAT = 2  # format 1 has all frozen parameters in each checkpoint
TENSORS, VALUES = "tensors.safetensors", "state.json"


class Damaged(Exception):
    """A checkpoint that cannot be read, or whose checksum is wrong."""


def _checksum(folder: Path, values: dict[str, Any]) -> str:
    """SHA-256 of the tensors' file followed by the values in one canonical spelling."""
    with (folder / TENSORS).open("rb") as file:
        digest = hashlib.file_digest(file, "sha256")
    digest.update(json.dumps(values, sort_keys=True, separators=(",", ":")).encode())
    return digest.hexdigest()


def read_checkpoint(folder: Path) -> TrainerState:
    try:
        content = json.loads((folder / VALUES).read_bytes())
        claimed = content.pop("checksum")
        if content["format"] > FORMAT:  # which is no damage, and must not be set aside
            raise InputError(
                f"{folder} has format {content['format']}, and this gradcode reads {FORMAT}. Upgrade it."
            )
        if claimed != _checksum(folder, content):
            raise Damaged("its checksum does not match")
        return TrainerState(load_file(folder / TENSORS), content["state"])
    except PermissionError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}.") from None
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError, SafetensorError) as error:
        raise Damaged(describe(error)) from None


def _round_of(folder: Path) -> int:
    return int(folder.name.removeprefix("round-"))


class Checkpoints:
    """A run's folder of checkpoints, of which it keeps the newest few."""

    def __init__(self, path: Path, keep: int) -> None:
        self.path, self.keep = path, keep

    def _folders(self) -> list[Path]:
        """The newest first."""
        found = [path for path in self.path.glob("round-*") if re.fullmatch(r"round-\d+", path.name)]
        return sorted(found, key=_round_of, reverse=True)

    @property
    def newest_round(self) -> int:
        """By the folders' names alone."""
        return max(map(_round_of, self._folders()), default=0)

    def newest(self) -> tuple[TrainerState | None, list[Path]]:
        """The newest intact checkpoint, and the damaged ones that are newer."""
        damaged: list[Path] = []
        for folder in self._folders():
            try:
                return read_checkpoint(folder), damaged
            except Damaged as why:
                if not folder.exists():  # a running master has just written a newer one
                    return self.newest()
                log.error("the checkpoint %s is DAMAGED: %s. Trying the one before", folder, why)
                damaged.append(folder)
        if damaged:
            raise InputError(
                f"every checkpoint in {self.path} is damaged. Restore one, or choose another --run-dir."
            )
        return None, []

    def set_aside(self, folder: Path) -> None:
        names = map(folder.with_name, numbered(f"{folder.name}.damaged"))
        folder.rename(next(name for name in names if not name.exists()))

    def write(self, state: TrainerState) -> None:
        """Raises OSError, having removed nothing, if it cannot be written."""
        partial = self.path / ".partial"
        self.path.mkdir(exist_ok=True)
        shutil.rmtree(partial, ignore_errors=True)
        try:
            partial.mkdir()
            save_file(state.tensors, partial / TENSORS)
            content = {"format": FORMAT, "state": state.values}
            (partial / VALUES).write_text(json.dumps({"checksum": _checksum(partial, content), **content}))
            shutil.copymode(partial / VALUES, partial / TENSORS)
            for path in (partial / TENSORS, partial / VALUES, partial):
                sync(path)
            partial.rename(self.path / f"round-{state.values['round']:08}")
            sync(self.path)
            for old in self._folders()[self.keep :]:
                shutil.rmtree(old.rename(partial))  # renamed first, so that no kill leaves half of one
        except SafetensorError as error:
            raise OSError(str(error)) from None
        finally:
            shutil.rmtree(partial, ignore_errors=True)
