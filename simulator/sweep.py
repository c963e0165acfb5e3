"""Compare schemes over seeds and rates. Each run is stored under a hash of all that decides it, so a sweep
that is started again, or with more seeds or schemes, runs only what is missing."""

import fcntl
import inspect
import json
import logging
import math
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path

import xxhash
from pydantic import ValidationError

from ..common.errors import InputError
from ..common.files import replacing
from ..rounds.results import AtRate, Results, SchemeResult
from ..tasks.internal import findings_of
from ..tasks.loading import users_code
from ..training.completion import load_masters_task
from ..training.config import EXACT, CodingConfig, Config
from ..training.description import describe_setup
from ..training.setup import check_device, set_up
from .fleet import Fleet
from .job import Job
from .pool import Pool
from .shard_results import LocalResults, RunWithShards, ShardResult
from .sites import Roots
from .stragglers import Stragglers

log = logging.getLogger(__name__)

IDEAL = "ideal"
MAX_DOUBLINGS = 10  # of the rate, up or down
ENOUGH_SEEDS = 3
NEVER = 1e9  # seconds


@dataclass(frozen=True)
class Arm:
    """One of the set-ups that a sweep compares."""

    config: Config
    ideal: bool = False
    tune: bool = False
    fleet: Fleet | None = None  # in place of the sweep's


def arm(config: Config, scheme: str, *, tune: bool = False) -> Arm:
    if scheme != IDEAL:
        return Arm(config.changed(coding={"scheme": scheme}), tune=tune)
    kept = {"shuffle": config.coding.shuffle, "partitions": config.coding.partitions}
    plain = "mean" if config.local else "ignore"  # with nobody late, either is the pooled gradient
    coding = CodingConfig.model_validate({"scheme": plain, "codec": "none", "downlink_bits": EXACT} | kept)
    exact = config.model_copy(update={"coding": coding})
    exact = exact.changed(cluster={"deadline": NEVER, "max_deadline": NEVER}, train={"two_track": None})
    return Arm(exact, ideal=True, tune=tune)


@dataclass
class Sweep:
    """A comparison of several arms, each over seeds and perhaps over learning rates."""

    config: Config
    arms: Mapping[str, Arm]  # by label; all have the config's task
    stragglers: Stragglers | Fleet
    seeds: int
    out: Path
    loss_samples: int = 8192
    device: str = "cpu"
    store: Path | None = None  # for the runs, which several sweeps may share. Default: OUT/runs
    keep_models: bool = False  # of the first seed
    roots: Roots = field(default_factory=dict)  # with local data
    _fingerprint: str = field(default="", init=False)
    _done: dict[Path, RunWithShards] = field(default_factory=dict, init=False)

    def run(self, pool: Pool) -> Results:
        own_optimizer = self._examine_task()
        with self._locked():
            # A rate is the config's times a power of 2. The grid grows until its best is not at its edge.
            grids = {label: [0] for label in self.arms}
            tried: dict[str, dict[int, AtRate]] = {}
            while any(len(grids[label]) > len(tried.get(label, ())) for label in grids):
                jobs = {label: {n: self.jobs(label, n) for n in grid} for label, grid in grids.items()}
                self._run_missing(
                    [job for by_rate in jobs.values() for js in by_rate.values() for job in js], pool
                )
                for label, by_rate in jobs.items():
                    tried[label] = {n: self._at_rate(js, own_optimizer) for n, js in by_rate.items()}
                    if self.arms[label].tune:
                        grids[label] += _next_rates(tried[label])
            results = Results(
                config=json.loads(self.config.to_json()),
                stragglers=self.stragglers.describe(),
                seeds=[self.config.train.seed + i for i in range(self.seeds)],
                parameters=next(iter(self._done.values())).parameters,
                schemes={label: self._scheme(label, tried[label]) for label in self.arms},
            )
            if self.roots:
                results = LocalResults(**dict(results), shards=self._shards())
            with replacing(self.out / "results.json") as partial:
                partial.write_text(results.model_dump_json() + "\n", encoding="utf-8")
        return results

    def jobs(self, label: str, doublings: int = 0) -> list[Job]:
        """One for each seed."""
        chosen, jobs = self.arms[label], []
        stragglers = chosen.fleet or self.stragglers
        for i in range(self.seeds):
            train = chosen.config.train
            config = chosen.config.changed(train={"seed": train.seed + i, "lr": train.rate * 2.0**doublings})
            setting = (stragglers.key(), chosen.ideal, self.loss_samples, self.device)
            facts = (self._fingerprint, config.model_dump_json(), setting)
            stem = (self.store or self.out / "runs") / xxhash.xxh3_64_hexdigest(repr(facts).encode())
            first = i == 0
            keep_rounds, keep_model = first and not doublings, first and self.keep_models
            how = chosen.ideal, self.loss_samples, self.device
            jobs.append(Job(config, stragglers, *how, stem, keep_rounds, keep_model, self.roots))
        return jobs

    def _examine_task(self) -> bool:
        """Find a fault in the task before any run does. Returns whether it brings its own optimizer."""
        check_device(self.device)
        task = load_masters_task(self.config)
        setup = set_up(task, self.config)
        findings_of(task).log()
        source = b""
        with suppress(OSError, TypeError):
            source = Path(inspect.getfile(type(task))).read_bytes()
        self._fingerprint = repr((version("gradcode"), source, describe_setup(setup).model_dump_json()))
        self._fingerprint += "".join(root.name for held in self.roots.values() for root in held)
        with users_code("the task's optimizer()"):
            own = task.optimizer(setup.model) is not None
        if own and any(each.tune for each in self.arms.values()):
            raise InputError("--tune varies train.lr, and the task's own optimizer() does not use it.")
        return own

    @contextmanager
    def _locked(self) -> Iterator[None]:
        try:
            if (self.out / "rounds.jsonl").exists():
                raise InputError(f"{self.out} is a live run's folder. Choose another --out.")
            if (self.out / "results.json").exists() and not (self.out / "rounds").is_dir():
                raise InputError(f"{self.out / 'results.json'} is not a simulation's. Choose another --out.")
            for folder in (self.out / "rounds", self.store or self.out / "runs"):
                folder.mkdir(parents=True, exist_ok=True)
            with (self.out / ".lock").open("ab") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                yield
        except BlockingIOError:
            raise InputError(f"another simulation is using {self.out}. Choose another --out.") from None
        except OSError as error:
            raise InputError(f"cannot use {self.out}: {error.strerror}. Check --out.") from None

    def _load(self, job: Job, *, fresh: bool = False) -> bool:
        """A file that is missing or damaged only means that the run is made again."""
        if all(path.is_file() for path in job.files):
            with suppress(ValidationError):
                result = RunWithShards.model_validate_json(job.files[0].read_bytes())
                if fresh or not result.faults:
                    self._done[job.stem] = result
        return job.stem in self._done

    def _run_missing(self, jobs: list[Job], pool: Pool) -> None:
        new = [job for job in {job.stem: job for job in jobs}.values() if job.stem not in self._done]
        missing = [job for job in new if not self._load(job)]
        if len(missing) < len(new):
            log.info("%d of %d runs are done already", len(new) - len(missing), len(new))
        if missing:
            pool.run(missing)
        made = [self._done[job.stem] for job in missing if self._load(job, fresh=True)]
        if faulty := [result for result in made if result.faults]:
            log.warning(
                "the task raised %d exceptions, so %d runs will not be reused. The first: %s",
                *(sum(result.faults for result in faulty), len(faulty), faulty[0].first_fault),
            )

    def _at_rate(self, jobs: list[Job], own_optimizer: bool) -> AtRate:
        return AtRate.of(
            None if own_optimizer else jobs[0].config.train.lr, [self._done[j.stem] for j in jobs]
        )

    def _shards(self) -> dict[str, ShardResult]:
        runs = {label: [self._done[job.stem] for job in self.jobs(label)] for label in self.arms}
        paths = {root.name: root.path for held in reversed([*self.roots.values()]) for root in held}
        return {
            name: ShardResult(
                root=str(paths[name]),
                holders=list(shard.holders.values()),
                samples=shard.samples,
                due=shard.due,
                achieved={label: [run.shards[name].achieved for run in runs[label]] for label in runs},
                metrics={label: [run.shard_metrics.get(name, {}) for run in runs[label]] for label in runs},
            )
            for name, shard in next(iter(self._done.values())).shards.items()
        }

    def _scheme(self, label: str, tried: dict[int, AtRate]) -> SchemeResult:
        name = f"rounds/{re.sub(r'[^a-z0-9]+', '-', label.lower())}.jsonl"
        with replacing(self.out / name) as partial:
            shutil.copyfile(self.jobs(label)[0].files[1], partial)
        result = SchemeResult(**dict(tried[0]), rounds_file=name)
        if self.arms[label].tune:
            result.tuned = tried[_best(tried)]
            losses = [(tried[n].lr or 0.0, tried[n].mean_loss) for n in sorted(tried)]
            result.grid = [(rate, loss if math.isfinite(loss) else None) for rate, loss in losses]
        return result


def _best(tried: Mapping[int, AtRate]) -> int:
    """Where every rate diverges, the lowest."""
    return min(tried, key=lambda n: (tried[n].mean_loss, n))


def _next_rates(tried: Mapping[int, AtRate]) -> list[int]:
    """The untried neighbours of the best rate. With few seeds one bad rate may be chance, so it takes two."""
    best = _best(tried)
    reach = (1, 2) if len(tried[best].final_loss) < ENOUGH_SEEDS else (1,)
    higher = [best + step for step in reach] if math.isfinite(tried[best].mean_loss) else []
    wanted = [
        n for n in (*higher, *(best - step for step in reach)) if n not in tried and abs(n) <= MAX_DOUBLINGS
    ]
    return wanted[: len(reach)]
