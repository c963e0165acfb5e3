"""A fleet whose machines hold local data: its shards, the survey of them, and each machine's own set-up."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from torch import nn

from ..common.errors import InputError
from ..training.completion import load_run
from ..training.config import Config, SurveyConfig
from ..training.description import Description, advice, first_difference
from ..training.evaluation import evaluate
from ..training.gradient import GradientComputer
from ..training.setup import Setup
from ..training.shards import Shard, ShardRoot, name_roots
from ..training.site_data import OpenShard, SiteSetup, set_up_site
from ..training.site_scores import Scores, overall
from ..training.survey import SiteSurvey, SiteTrial, survey_site, with_agreement, with_counts, with_trials
from .fleet import Fleet
from .stragglers import Stragglers

log = logging.getLogger(__name__)

Roots = Mapping[str, Sequence[ShardRoot]]  # by worker; empty with shared data


class DataPart(NamedTuple):
    """Some of the training data, and a computer that can read it."""

    computer: GradientComputer
    indices: range


def find_roots(config: Config, stragglers: Stragglers | Fleet) -> Roots:
    """Raises InputError unless the config and the machines agree on whether the data is local."""
    if not isinstance(stragglers, Fleet):
        if config.local:
            raise InputError(
                'cluster.data is "local", and only a fleet says who holds which shards. '
                "Give --fleet a file with data_roots for each machine."
            )
        return {}
    for number, machine in enumerate(stragglers.worker, start=1):
        where = f"the fleet's [[worker]] number {number}"
        if machine.data_roots and not config.local:
            raise InputError(f'{where} has data_roots, which need cluster.data = "local" in the config.')
        if config.local and not machine.data_roots:
            raise InputError(f'cluster.data is "local", and {where} holds no shard. Give it data_roots.')
    if not config.local:
        return {}

    roots: dict[str, list[ShardRoot]] = {}
    with TemporaryDirectory() as cache:  # so that a folder which many machines name is read once
        for name, machine in stragglers.machines().items():
            with _naming(name):
                roots[name] = name_roots([_existing(each) for each in machine.data_roots], name, Path(cache))
    return roots


def _existing(written: str) -> Path:
    if not os.path.exists(path := os.path.expanduser(written)):
        raise InputError(f"{written} does not exist. A path in data_roots starts from the current folder.")
    return Path(path)


@contextmanager
def _naming(worker: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f'worker "{worker}": {error}') from None


def _first_alike(roots: Roots) -> dict[str, str]:
    """For each worker, the first that holds the same shards."""
    first: dict[tuple[str, ...], str] = {}
    return {name: first.setdefault(tuple(root.name for root in held), name) for name, held in roots.items()}


def survey(config: Config, roots: Roots) -> Config:
    """The complete config, as a live master has it once all these workers have said what they hold."""
    unlike = {name: roots[name] for name in _first_alike(roots).values()}

    def ask(config: Config) -> dict[str, SiteSurvey]:
        answers = {}
        for name, held in unlike.items():
            with _naming(name):
                answers[name] = survey_site(config, held)
        return answers

    config = config.model_copy(update={"survey": SurveyConfig()})  # an earlier run's config has its own
    config = with_agreement(config, ask(config))
    if config.survey.agreed:  # which may refuse a shard, or change what is held out of it
        config = with_counts(config, ask(config))
    _, config = load_run(config)
    trials = []
    for name, held in unlike.items():
        with _naming(name):
            trials.append(SiteTrial.of(set_up_site(config, held)))
    for warning in sorted({warning for trial in trials for warning in trial.warnings}):
        log.warning("%s", warning)
    return with_trials(config, trials)


class Sites:
    """The workers' side of a run on local data. Those that hold the same shards share one model."""

    def __init__(self, config: Config, roots: Roots, masters: Description, device: str) -> None:
        self.config, self._roots, self._first_alike = config, roots, _first_alike(roots)
        self._sites: dict[str, SiteSetup] = {}
        self._computers: dict[str, GradientComputer] = {}
        self._readers: dict[str, tuple[Setup, OpenShard]] = {}  # for each shard, from its first holder
        for name in dict.fromkeys(self._first_alike.values()):
            with _naming(name):
                self._sites[name] = site = set_up_site(config, roots[name], device=device)
                if difference := first_difference(site.description, masters):
                    raise InputError(f"{difference} {advice(difference)}")
            self._computers[name] = GradientComputer(site.setup, config, loader_threads=0)
            for opened in site.shards:
                self._readers.setdefault(opened.shard.name, (site.setup, opened))

    def computer(self, worker: str) -> GradientComputer:
        return self._computers[self._first_alike[worker]]

    def shards(self, worker: str) -> list[Shard]:
        pairs = zip(self._sites[self._first_alike[worker]].shards, self._roots[worker], strict=True)
        return [opened.shard.model_copy(update={"place": root.place}) for opened, root in pairs]

    def parts(self) -> list[DataPart]:
        """Each shard once."""
        parts, seen = [], set()
        for name, site in self._sites.items():
            start = 0
            for shard in site.description.shards:
                if shard.name not in seen:
                    seen.add(shard.name)
                    parts.append(DataPart(self._computers[name], range(start, start + shard.samples)))
                start += shard.samples
        return parts

    def score(self, model: nn.Module) -> tuple[Scores, dict[str, Scores]]:
        """The holders' scores of the final model, overall and by shard."""
        by_shard, counts = {}, {}
        for name, (setup, opened) in self._readers.items():
            setup.model.load_state_dict(model.state_dict())
            by_shard[name] = evaluate(opened.task, opened.model_like(setup, self.config))
            counts[name] = opened.shard.validation_samples or opened.shard.samples
        return overall(by_shard, counts), by_shard
