"""What a worker with local data may tell the master of a fault. Any message may quote a sample or a path."""

import json
from contextlib import suppress

from ..common.errors import Shareable

IN_ITS_LOG = "its own log says more"


def is_local(config_json: str) -> bool:
    """Read from the JSON itself, since the fault may be that this worker cannot read the config."""
    with suppress(ValueError, AttributeError):
        return bool(json.loads(config_json).get("cluster", {}).get("data", "shared") != "shared")
    return True


def for_master(error: BaseException) -> str:
    """The words of an error that was written to be shared, or else only its type."""
    if isinstance(error, Shareable):
        return str(error)
    return f"{type(error.__cause__ or error).__name__}: {IN_ITS_LOG}."
