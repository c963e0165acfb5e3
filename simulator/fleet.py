"""A fleet file: the machines and links that a simulation trains on."""

import math
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import Field, ValidationError, model_validator

from ..common.errors import InputError
from ..common.fields import Count, Duration, Positive, Seconds
from ..common.text import suggestion
from ..training.config import COUNT, POSITIVE, SECONDS, Section
from ..training.config_file import read_settings

MAX_WORKERS = 4096
Time = Annotated[float, Field(ge=0, le=1e9), Duration]
TIME = 'a duration, such as 0.02 or "20ms"'


class Machine(Section):
    """A [[worker]] table: a device, its link to the master, and its shards. A rate left out is no limit."""

    name: str = Field(default="worker", min_length=1, max_length=200, description="a word in quotes")
    count: Count = Field(default=1, description=COUNT)
    samples_per_second: Positive = Field(description=POSITIVE)
    call_time: Time = Field(default=0.0, description=TIME)
    mbit: Positive = Field(default=math.inf, description=POSITIVE)
    mbit_up: Positive | None = Field(default=None, description=POSITIVE)
    mbit_down: Positive | None = Field(default=None, description=POSITIVE)
    round_trip: Time = Field(default=0.0, description=TIME)
    stall_every: Seconds | None = Field(default=None, description=SECONDS)
    stall_mean: Seconds | None = Field(default=None, description=SECONDS)
    data_roots: tuple[Annotated[str, Field(min_length=1)], ...] = Field(
        default=(), description='a list of folders, such as ["shards/a"]'
    )

    @model_validator(mode="after")
    def _stalls_are_whole(self) -> Self:
        if (self.stall_every is None) != (self.stall_mean is None):
            raise ValueError("stall_every and stall_mean go together")
        return self

    def seconds(self, samples: int, rng: np.random.Generator) -> float:
        """How long one call takes. Stalls begin at random moments of work, and last an exponential time."""
        work = self.call_time + samples / self.samples_per_second
        if self.stall_every is None or self.stall_mean is None:
            return work
        return work + float(rng.gamma(rng.poisson(work / self.stall_every), self.stall_mean))

    def mean_seconds(self, samples: int) -> float:
        stalls = (self.stall_mean or 0.0) / (self.stall_every or 1.0)
        return (self.call_time + samples / self.samples_per_second) * (1 + stalls)


class MasterMachine(Section):
    """The [master] table: the link that all transfers share, and the master's own time."""

    mbit: Positive = Field(default=math.inf, description=POSITIVE)
    step_time: Time | None = Field(default=None, description=TIME)


class Fleet(Section):
    """The content of a fleet file."""

    master: MasterMachine = MasterMachine()
    worker: tuple[Machine, ...] = Field(min_length=1)

    def machines(self) -> dict[str, Machine]:
        """By the worker's name: the table's, and a number that runs through the file."""
        listed = [machine for machine in self.worker for _ in range(machine.count)]
        return {f"{m.name}-{i:0{len(str(len(listed)))}}": m for i, m in enumerate(listed, start=1)}

    def fastest_alone(self, batch: int) -> "Fleet":
        """The one machine that is quickest at this batch, with no network and no master to wait for."""
        best = min(self.worker, key=lambda machine: machine.mean_seconds(batch))
        device = best.model_dump(
            include={"name", "samples_per_second", "call_time", "stall_every", "stall_mean"}
        )
        return Fleet(master=MasterMachine(step_time=0.0), worker=(Machine(**device),))

    def describe(self) -> str:
        speeds = [machine.samples_per_second for machine in self.machines().values()]
        return (
            f"A fleet of {len(speeds)} with {sum(speeds):,g} samples a second in all, "
            f"and {max(speeds):,g} on the fastest."
        )

    def key(self) -> str:
        return repr(self)


def load_fleet(path: Path) -> Fleet:
    try:
        fleet = Fleet.model_validate(read_settings(path))
    except ValidationError as invalid:
        raise InputError(f"{path}: {_explain(invalid)}") from None
    if (total := sum(machine.count for machine in fleet.worker)) > MAX_WORKERS:
        raise InputError(f"{path}: it lists {total:,} workers, and a simulation takes {MAX_WORKERS:,}.")
    return fleet


def _explain(invalid: ValidationError) -> str:
    errors = invalid.errors()
    error = next((each for each in errors if each["type"] == "extra_forbidden"), errors[0])  # likely a typo
    match error["loc"]:
        case ("worker", int(index), *keys) if keys or error["type"] == "value_error":
            where, fields = f"[[worker]] number {index + 1}", Machine.model_fields
        case ("master", *keys) if keys:
            where, fields = "[master]", MasterMachine.model_fields
        case (name,) if error["type"] == "extra_forbidden":
            return f'unknown key "{name}". A fleet has [[worker]] tables, and at most one [master].'
        case _:
            return "a fleet has one or more tables that start with [[worker]], and at most one [master]."
    if not keys:
        return f"{where}: {error['ctx']['error']}."
    key = str(keys[0])
    if error["type"] == "extra_forbidden":
        return f'{where}: unknown key "{key}". {suggestion(key, fields)}'
    if error["type"] == "missing":
        return f"{where} needs {key}."
    return f"{where}: {key} must be {fields[key].description}, not {error['input']!r}."
