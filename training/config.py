"""Every setting of a run, with its type, its range and its default."""

import json
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from .. import codec as codecs
from ..codec.rotated import Rotated
from ..common.fields import Count, Fraction, NonNegative, Off, Positive, Seconds, Whole, Word
from ..planner.latency import Model

EXACT = 32  # the bits of a float32
AUTO_BITS = 3.0  # the mean bits that "auto" takes where the links are no limit
MAX_LAG = 1000

# A description is what an error message says the value must be.
COUNT = "a whole number, 1 or more"
WHOLE = "a whole number, 0 or more"
POSITIVE = "a number above 0"
FRACTION = "a number from 0 up to, but not including, 1"
SECONDS = 'a duration above 0, such as 2, "2s" or "250ms"'
CODEC, CODEC_PATTERN = "one of " + ", ".join(map(json.dumps, codecs.NAMES)), f"^({'|'.join(codecs.NAMES)})$"
GOAL_PATTERN = r"(?i)^\s*(max|min)\s*:\s*\S"

Scheme = Literal["adaptive", "optimal", "osgc", "sgc", "od", "erasurehead", "bgc", "mean", "ignore"]
LOCAL_SCHEMES = ("adaptive", "optimal", "mean")  # the others deal the data out themselves
Bits = Annotated[Positive | Literal["auto"], Word]


class Section(BaseModel):
    """A table of settings, which refuses unknown keys and cannot be changed."""

    model_config = ConfigDict(extra="forbid", frozen=True, ser_json_inf_nan="constants")


class TaskConfig(Section):
    """The [task] table: `name`, and whatever else the task's constructor takes."""

    model_config = ConfigDict(extra="allow")
    name: str = Field(default="digits", description='the name of a built-in task, or "MODULE:CLASS"')

    @property
    def options(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


class TrainConfig(Section):
    """The [train] table: rounds, optimizer, schedule and checkpoints."""

    rounds: Count = Field(default=300, description=COUNT)
    epochs: Annotated[Positive | None, Off] = Field(default=None, description=f'{POSITIVE}, or "off"')
    batch_size: Annotated[Count | Literal["full"], Word] = Field(
        default=128, description=f'{COUNT}, or "full"'
    )
    optimizer: Annotated[Literal["sgd", "adam", "adamw"], Word] = "sgd"
    lr: Positive | None = Field(default=None, description=POSITIVE)
    momentum: Fraction = Field(default=0.9, description=FRACTION)
    beta2: Fraction = Field(default=0.999, description=FRACTION)
    weight_decay: NonNegative | None = Field(default=None, description="a number, 0 or more")
    clip: Annotated[Positive | None, Off] = Field(default=None, description=f'{POSITIVE}, or "off"')
    schedule: Annotated[Literal["constant", "cosine", "1/t", "1/sqrt(t)"], Word] = "constant"
    warmup: Whole = Field(default=0, description=WHOLE)
    two_track: Annotated[Positive | None, Off] = Field(default=None, description=f'{POSITIVE}, or "off"')
    max_lag: Annotated[Annotated[Whole, Field(le=MAX_LAG)] | Literal["auto"], Word] = Field(
        default="auto", description=f'a whole number from 0 to {MAX_LAG}, or "auto"'
    )
    local_steps: Count = Field(default=1, description=COUNT)
    outer_lr: Positive = Field(default=0.7, description=POSITIVE)
    outer_momentum: Fraction = Field(default=0.5, description=FRACTION)
    seed: Whole = Field(default=0, description=WHOLE)
    checkpoint_every: Count = Field(default=100, description=COUNT)
    checkpoint_seconds: Annotated[Seconds | None, Off] = Field(default=60, description=f'"off" or {SECONDS}')
    eval_every: Annotated[Count | Literal["epoch"] | None, Word, Off] = Field(
        default=None, description=f'{COUNT}, "epoch" or "off"'
    )
    keep_best: Annotated[Annotated[str, Field(pattern=GOAL_PATTERN)] | None, Off] = Field(
        default=None, description='"max:" or "min:" and the name of a score, as in "max:accuracy", or "off"'
    )
    patience: Annotated[Count | None, Off] = Field(default=None, description=f'{COUNT}, or "off"')
    keep_checkpoints: Count = Field(default=3, description=COUNT)
    max_rollbacks: Whole = Field(default=3, description=WHOLE)

    @property
    def rate(self) -> float:
        return self.lr or (0.05 if self.optimizer == "sgd" else 0.001)


class CodingConfig(Section):
    """The [coding] table: the scheme, the codec and their bits."""

    scheme: Annotated[Scheme, Word] = "adaptive"
    redundancy: Count = Field(default=2, description=COUNT)
    error_feedback: Annotated[bool | Literal["undamped"], Word] = Field(
        default=False, description='true, false or "undamped"'
    )
    codec: Annotated[str, Word] = Field(default="rotated", pattern=CODEC_PATTERN, description=CODEC)
    bits: Bits = Field(default="auto", description=f'{POSITIVE}, or "auto"')
    bucket: Annotated[Count | None, Off] = Field(default=None, description=f'{COUNT}, or "off"')
    downlink_bits: Bits = Field(default="auto", description='a number above 0 and up to 8, 32, or "auto"')
    allocator: Annotated[Literal["dp", "fast", "greedy", "equal", "lagrangian"], Word] = "dp"
    shuffle: bool = Field(default=True, description="true or false")
    partitions: Annotated[Count, Field(le=100_000)] | None = Field(
        default=None, description="a whole number from 1 to 100,000"
    )
    eta: Annotated[NonNegative | Literal["balanced"] | None, Word] = Field(
        default=None, description='a number, 0 or more, or "balanced"'
    )

    def uplink(self, floor: float = 0.5) -> codecs.Codec:
        if self.codec == "rotated":
            return Rotated(floor)
        return codecs.get(self.codec, bucket=self.bucket)

    @property
    def mean_bits(self) -> float:
        choices = codecs.get(self.codec).widths
        if len(choices) == 1:
            return choices[0]
        return AUTO_BITS if self.bits == "auto" else self.bits

    @property
    def mean_down_bits(self) -> float:
        return AUTO_BITS if self.downlink_bits == "auto" else self.downlink_bits


class ClusterConfig(Section):
    """The [cluster] table: where the data is, how many workers, and how long to wait for them."""

    data: Annotated[Literal["shared", "local"], Word] = "shared"
    missing_shard: Annotated[Literal["wait", "continue"], Word] = "wait"
    max_missed_rounds: Annotated[Count | None, Off] = Field(default=4, description=f'{COUNT}, or "off"')
    min_workers: Count = Field(default=1, description=COUNT)
    max_workers: Count = Field(default=4096, description=COUNT)
    join_timeout: Seconds = Field(default=3600, description=SECONDS)
    deadline: Annotated[Seconds | Literal["auto"], Word] = Field(
        default="auto", description=f'"auto" or {SECONDS}'
    )
    max_deadline: Seconds = Field(default=300, description=SECONDS)
    first_deadline: Seconds = Field(default=30, description=SECONDS)
    max_variance: Annotated[Positive, Field(ge=1)] = Field(default=2, description="a number, 1 or more")
    sideline: bool = Field(default=True, description="true or false")
    compare_gradients: bool = Field(default=True, description="true or false")
    outlier_factor: Annotated[Annotated[Positive, Field(ge=10)] | None, Off] = Field(
        default=300, description='a number, 10 or more, or "off"'
    )
    latency_model: Annotated[Model, Word] = "shifted_exponential"
    max_empty_rounds: Count = Field(default=100, description=COUNT)
    wait_timeout: Annotated[Seconds | None, Off] = Field(default=None, description=f'"off" or {SECONDS}')


class SurveyConfig(Section):
    """The [survey] table, which no user writes: what the first sites said of their local data."""

    samples: Whole = Field(default=0, description=WHOLE)  # in all their shards; 0 until they are asked
    validation_samples: Whole = Field(default=0, description=WHOLE)
    agreed: dict[str, Any] = Field(default={}, description="a table")  # by a built-in task, as its classes
    rules: dict[str, str] = Field(default={}, description="a table")  # for merging buffers


class Config(Section):
    """All settings of a run."""

    task: TaskConfig = TaskConfig()
    train: TrainConfig = TrainConfig()
    coding: CodingConfig = CodingConfig()
    cluster: ClusterConfig = ClusterConfig()
    survey: SurveyConfig = SurveyConfig()

    @model_validator(mode="after")
    def _check_consistent(self) -> Self:
        train, coding, cluster = self.train, self.coding, self.cluster
        for key, value in self.task.options.items():
            try:
                json.dumps(value)
            except TypeError:
                raise ValueError(f"task.{key} holds a date or a time. Put it in quotes.") from None
        if train.epochs and "rounds" in train.model_fields_set:
            raise ValueError("train.epochs and train.rounds both say how long the run is. Give one.")
        if coding.bucket and coding.codec != "qsgd":
            raise ValueError(f'coding.bucket is for the codec "qsgd", and coding.codec is "{coding.codec}".')
        codec = coding.uplink()
        if not codec.narrowest <= coding.mean_bits <= codec.widths[-1]:
            raise ValueError(
                f"coding.bits is {coding.mean_bits:g}, and the codec {coding.codec} takes {codec.narrowest} "
                f'to {codec.widths[-1]}. For exact gradients set coding.codec = "none".'
            )
        down = coding.mean_down_bits
        if down != EXACT and not Rotated().narrowest <= down <= Rotated.widths[-1]:
            raise ValueError(f"coding.downlink_bits must be from 0.0625 to 8, or 32, not {down:g}.")
        if train.two_track and train.local_steps > 1:
            raise ValueError("train.two_track decodes gradients, and with train.local_steps none are sent.")
        if train.two_track and train.optimizer == "sgd":
            raise ValueError('train.two_track is for "adam" and "adamw", and train.optimizer is "sgd".')
        if self.may_overlap and self._needs_lockstep():
            setting = self._needs_lockstep()[0]
            raise ValueError(f"train.max_lag is {train.max_lag}, and {setting} works only without lag.")
        if self.local and coding.scheme not in LOCAL_SCHEMES:
            raise ValueError(
                f'coding.scheme "{coding.scheme}" needs every worker to hold all the data, and cluster.data '
                f'is "local". Choose one of {", ".join(map(json.dumps, LOCAL_SCHEMES))}.'
            )
        if self.local and coding.partitions:
            raise ValueError('coding.partitions cuts shared data. With cluster.data = "local", remove it.')
        if cluster.min_workers > cluster.max_workers:
            raise ValueError(f"cluster.min_workers ({cluster.min_workers}) is more than cluster.max_workers.")
        limited = "max_deadline" in cluster.model_fields_set
        if limited and cluster.deadline != "auto" and cluster.deadline > cluster.max_deadline:
            raise ValueError(
                f"cluster.deadline ({cluster.deadline:g} s) is longer than cluster.max_deadline "
                f"({cluster.max_deadline:g} s)."
            )
        return self

    def changed(self, **sections: dict[str, Any]) -> Self:
        """A copy with other values for some keys, as in `changed(train={"lr": 0.1})`."""
        values = self.model_dump(exclude_unset=True)
        values |= {name: values.get(name, {}) | new for name, new in sections.items()}
        return self.model_validate(values)

    def to_json(self) -> str:
        """Only what was set, so that reading it back gives an equal config."""
        return self.model_dump_json(exclude_unset=True)

    @property
    def local(self) -> bool:
        return self.cluster.data == "local"

    @property
    def may_overlap(self) -> bool:
        if self.local:  # a round that the first uploads fill would weigh the shards by their sites' speeds
            return False
        if self.train.max_lag != "auto":
            return self.train.max_lag > 0
        return self.cluster.deadline == "auto" and not self._needs_lockstep()

    def _needs_lockstep(self) -> list[str]:
        """The settings that work only without lag."""
        settings = {
            f'coding.scheme = "{self.coding.scheme}"': self.coding.scheme != "adaptive",
            'train.batch_size = "full"': self.train.batch_size == "full",
            "coding.error_feedback": self.coding.error_feedback,
        }
        return [setting for setting, given in settings.items() if given]

    def for_workers(self) -> str:
        """As JSON, without the keys that only the master reads and that an older worker would refuse."""
        masters: dict[str, Any] = {
            "train": {"max_lag", "epochs", "keep_best", "patience", "checkpoint_seconds", "max_rollbacks"},
            "cluster": {
                "compare_gradients",
                "missing_shard",
                "max_missed_rounds",
                "outlier_factor",
                *([] if self.local else ["data"]),
            },
            "survey": set() if self.local else True,
        }
        return self.model_dump_json(exclude_unset=True, exclude=masters)
