"""Download the files of a model that gradcode uses, into the Hugging Face cache."""

import io
import json
import logging
import os
import re
import time
from pathlib import Path
from typing import Any
from urllib.parse import quote

from huggingface_hub import HfApi, cached_assets_path, constants, errors, snapshot_download
from huggingface_hub.utils import tqdm, validate_repo_id

from ..common.errors import InputError, describe
from ..common.text import byte_size
from .model_files import (
    DESCRIPTION_PATTERNS,
    NO_SAFETENSORS,
    WEIGHTS,
    check_description,
    is_description,
    weight_files,
)

log = logging.getLogger(__name__)

ANSWER_SECONDS = 15.0  # how long the hub may take over the first request
PROGRESS_SECONDS = 15.0
MIN_BYTES_TO_ANNOUNCE = 10_000_000


def is_hub_name(name: str) -> bool:
    try:
        validate_repo_id(name)
    except ValueError:
        return False
    return True


def download(name: str, revision: str | None) -> tuple[str, Path]:
    """The commit and its folder. The cache serves a pinned commit, or any while the hub is out of reach."""
    revision = revision or "main"
    if re.fullmatch("[0-9a-f]{40}", revision) and (folder := _downloaded_before(name, revision)):
        return revision, folder
    try:
        info = HfApi().model_info(name, revision=revision, timeout=ANSWER_SECONDS)
    except Exception as error:  # the HTTP library's own errors, which differ between versions of the client
        folder = None if _is_refusal(error) else _downloaded_before(name, revision) or _cached(name, revision)
        if folder is None:
            raise _explained(name, revision, error) from None
        log.warning('%s is out of reach, so "%s" comes from the cache', constants.ENDPOINT, name)
        return folder.name, folder
    listed = [file.rfilename for file in info.siblings or []]
    files = [file for file in listed if is_description(file)]
    if not files:
        raise InputError(
            f'task.pretrained "{name}" has no config.json. Name a model of transformers or timm.'
        )
    folder = _fetch(name, info.sha, files)
    check_description(name, folder)  # before the long part
    weights = [WEIGHTS] if WEIGHTS in listed else weight_files(name, folder)
    if not set(weights) <= set(listed):
        raise InputError(f'task.pretrained "{name}" {NO_SAFETENSORS}')
    _fetch(name, info.sha, weights)
    for known_as in {revision, info.sha}:
        _remember(name, known_as, folder, files + weights)
    return info.sha, folder


def _fetch(name: str, commit: str, files: list[str]) -> Path:
    for file in files:
        try:
            progress = _logged_progress(name, file)
            path = Path(HfApi().hf_hub_download(name, file, revision=commit, tqdm_class=progress))
        except Exception as error:
            raise _explained(name, commit, error) from None
    return path.parents[file.count("/")]


def _logged_progress(name: str, file: str) -> type:
    class LoggedProgress(tqdm):  # type: ignore[misc]
        """A progress bar that draws nothing, and logs a line now and then."""

        def __init__(self, *args: Any, **options: Any) -> None:
            super().__init__(
                total=options.get("total"), initial=options.get("initial", 0), file=io.StringIO()
            )
            self.logged_at = time.monotonic()
            if (self.total or 0) >= MIN_BYTES_TO_ANNOUNCE:
                log.info("downloading %s of %s (%s)", file, name, byte_size(self.total))

        def update(self, n: float | None = 1) -> None:
            self.n += n or 0
            if self.total and time.monotonic() - self.logged_at >= PROGRESS_SECONDS:
                self.logged_at = time.monotonic()
                log.info("downloading %s of %s: %.0f%%", file, name, 100 * self.n / self.total)

        def update_transfer(self, *_: Any, **__: Any) -> None:
            """Without these two, a download through Xet would make a second bar."""

        set_transfer_postfix_str = update_transfer

    return LoggedProgress


def _record(name: str, revision: str) -> Path:
    folder: Path = cached_assets_path("gradcode", "downloads", name, assets_dir=constants.HF_ASSETS_CACHE)
    return folder / f"{quote(revision, safe='')}.json"


def _remember(name: str, revision: str, folder: Path, files: list[str]) -> None:
    """The cache may hold any part of a commit, so note which files make it whole."""
    try:
        _record(name, revision).write_text(json.dumps({"folder": str(folder), "files": files}))
    except OSError:
        log.debug("the Hugging Face cache is read-only")


def _downloaded_before(name: str, revision: str) -> Path | None:
    try:
        record = json.loads(_record(name, revision).read_text())
    except (OSError, ValueError):
        return None
    folder = Path(record["folder"])
    return folder if all((folder / file).is_file() for file in record["files"]) else None


def _cached(name: str, revision: str) -> Path | None:
    """What another program has downloaded, if nothing is known to be missing from it."""
    patterns = {
        "allow_patterns": list(DESCRIPTION_PATTERNS),
        "ignore_patterns": ["*/*.model", "*/*.tiktoken"],
    }
    try:
        folder = Path(snapshot_download(name, revision=revision, local_files_only=True, **patterns))
    except (OSError, ValueError):
        return None
    if not all((folder / file).is_file() for file in ("config.json", *weight_files(name, folder))):
        return None
    check_description(name, folder)
    return folder


def _status(error: Exception) -> int | None:
    return getattr(getattr(error, "response", None), "status_code", None)


def _is_refusal(error: Exception) -> bool:
    return _status(error) in (400, 401, 403, 404)


def _explained(name: str, revision: str, error: Exception) -> InputError:
    what, hub = f'task.pretrained "{name}"', constants.ENDPOINT
    if isinstance(error, errors.LocalEntryNotFoundError) and isinstance(error.__cause__, Exception):
        error = error.__cause__
    if isinstance(error, errors.GatedRepoError):
        return InputError(
            f"{what} is gated. Ask for access at {hub}/{name}, then run `hf auth login` or set HF_TOKEN, "
            "on the master and on every worker."
        )
    if isinstance(error, errors.RevisionNotFoundError):
        return InputError(
            f'{what} has no revision "{revision}". Set task.revision to a branch, tag or commit of '
            f"{hub}/{name}, or leave it out."
        )
    if _is_refusal(error):
        return InputError(
            f"{what} is neither a folder in {os.getcwd()} nor a model that {hub} offers (HTTP "
            f"{_status(error)}). Check the name, which is OWNER/MODEL. For a private model, run "
            "`hf auth login` or set HF_TOKEN."
        )
    if isinstance(error, errors.OfflineModeIsEnabled):
        return InputError(
            f"{what} is not in the cache, and HF_HUB_OFFLINE is set. Unset it, or name a folder."
        )
    if isinstance(error, OSError) and error.errno and not isinstance(error, ConnectionError | TimeoutError):
        return InputError(
            f"{what} cannot be stored in {constants.HF_HUB_CACHE}: {error.strerror}. Set HF_HOME to a folder "
            "that you may write to and that has room."
        )
    cause = f"HTTP {_status(error)}" if _status(error) else describe(error).splitlines()[0].rstrip(".")
    return InputError(
        f"{what} is not in the cache, and cannot be downloaded from {hub} ({cause}). Check the network, or "
        "copy the model to this machine and name its folder."
    )
