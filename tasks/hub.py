"""Find a pretrained model, on the Hugging Face Hub or in a folder, without running any code of its own."""

import logging
import os
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from ..common.errors import InputError
from ..common.memory import usable_memory
from ..common.text import byte_size
from .data import locate
from .model_files import NO_SAFETENSORS, check_description, weight_files, without_code

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Pretrained:
    """A pretrained model whose files are on this machine."""

    name: str  # as the user wrote it
    revision: str | None  # the commit on the hub, or None for a folder
    folder: Path  # to load from: nothing in it makes a library fetch or run code
    has_weights: bool
    source: str  # what another program would load it by: the name on the hub, or the folder's whole path

    def require_weights(self) -> None:
        if not self.has_weights:
            raise InputError(f'task.pretrained "{self.name}" {NO_SAFETENSORS}')

    def check_memory(self, bytes_needed: float) -> None:
        """Refuse a model that cannot fit, since the system would kill the process without a word."""
        usable = usable_memory()
        if bytes_needed > usable:
            raise InputError(
                f'task.pretrained "{self.name}" needs at least {byte_size(bytes_needed)} of memory, and this '
                f"process may use {byte_size(usable)}. Choose a smaller model, train less of it with "
                "task.lora_rank, or use a machine with more memory."
            )


def find_pretrained(name: str, revision: str | None, base: Path, *, extra: str = "text") -> Pretrained:
    """A folder, tried under `base` first, or else a model of the hub, which is downloaded if need be."""
    if find_spec("transformers") is None:
        raise InputError(f"task.pretrained needs the transformers library: pip install 'gradcode[{extra}]'")
    _quieten_libraries()
    try:
        folder = locate(name, "pretrained", base)
    except InputError:
        from .hub_download import download, is_hub_name

        if not is_hub_name(name):
            raise
        commit, folder = download(name, revision)
        return Pretrained(name, commit, without_code(folder), True, name)
    if not folder.is_dir():
        raise InputError(f'task.pretrained "{name}" is a file. Name the folder that holds its config.json.')
    if revision:  # a worker without a network may hold a copy under the hub's name
        log.warning(
            'task.pretrained "%s" is the folder %s here, so task.revision is not checked', name, folder
        )
    check_description(name, folder)
    weights = weight_files(name, folder)
    has_weights = bool(weights) and all((folder / file).is_file() for file in weights)
    return Pretrained(name, None, without_code(folder), has_weights, os.path.abspath(folder))


def _quieten_libraries() -> None:
    """No progress bars or load reports, unless TRANSFORMERS_VERBOSITY asks. Tasks check what was loaded."""
    from transformers.utils import logging as library_log

    if "TRANSFORMERS_VERBOSITY" not in os.environ:
        library_log.set_verbosity_error()
        library_log.disable_progress_bar()
