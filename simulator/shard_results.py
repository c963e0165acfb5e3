"""What a simulation on local data adds to its results."""

from pydantic import BaseModel, Field

from ..rounds.records import ShardTotals
from ..rounds.results import Results, RunResult
from ..training.site_scores import Scores


class RunWithShards(RunResult):
    """A run as it is stored. With shared data it has no shards."""

    shards: dict[str, ShardTotals] = Field(default_factory=dict)
    shard_metrics: dict[str, Scores] = Field(default_factory=dict)


class ShardResult(BaseModel):
    """One shard. What it got is by scheme, at the config's rate, with one entry a seed."""

    root: str  # of its first holder
    holders: list[str]
    samples: int
    due: float
    achieved: dict[str, list[float]]
    metrics: dict[str, list[Scores]]  # empty unless the holders evaluate


class LocalResults(Results):
    """The content of `results.json` with local data."""

    shards: dict[str, ShardResult]
