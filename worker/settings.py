"""What a worker is told on its command line. Everything else comes from the master."""

from dataclasses import dataclass
from pathlib import Path

from ..transport.remote import Remote


@dataclass(frozen=True)
class Settings:
    """A worker's flags, checked and parsed."""

    master: Remote
    name: str
    task: str | None = None
    data_roots: tuple[Path, ...] = ()
    lasting_name: str = ""  # the same after a restart, which the default name is not
    cache_dir: Path | None = None  # for frozen weights that the master has sent, and the names of shards
    device: str = "cpu"
    threads: int | None = None
    micro_batch: int | None = None
    loader_threads: int | None = None
    bfloat16: bool = False
    delay: tuple[float, float] = (0.0, 0.0)  # shift, and the mean of an exponential wait
    batch_seconds: float = 0.0  # for the demo: a sleep, in proportion to the samples, for a whole batch
    connect_timeout: float = 600.0
    health_listen: str | None = None
    stay: bool = False
    site: bool = False  # started by torchrun, with other ranks
