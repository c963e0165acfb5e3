"""What a master without data learns from the first sites, before it can build its task."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pydantic import BaseModel, Field

from ..tasks.internal import CheckedTask
from ..tasks.loading import find_task
from .completion import masters_options
from .config import Config
from .merging import Rule
from .shards import Shard, ShardRoot
from .site_data import SiteSetup, open_shard


class ShardSurvey(BaseModel):
    """A shard's counts, and what a built-in task says of it, such as its classes."""

    shard: Shard
    facts: dict[str, Any]


class SiteSurvey(BaseModel):
    """A worker's answer to what it holds."""

    shards: list[ShardSurvey] = Field(min_length=1)


class SiteTrial(BaseModel):
    """What a worker's trial batches showed, since the master can run none."""

    rules: dict[str, Rule]
    warnings: list[str]

    @classmethod
    def of(cls, site: SiteSetup) -> "SiteTrial":
        return cls(rules=site.trial.rules, warnings=site.warnings)


def survey_site(config: Config, roots: Sequence[ShardRoot], task_name: str | None = None) -> SiteSurvey:
    surveys = []
    for root in roots:
        opened = open_shard(config, root, task_name)
        facts = opened.task.survey() if isinstance(opened.task, CheckedTask) else {}
        surveys.append(ShardSurvey(shard=opened.shard, facts=facts))
    return SiteSurvey(shards=surveys)


def with_agreement(config: Config, sites: Mapping[str, SiteSurvey]) -> Config:
    """`sites` is by worker. Survey them again with the result, if it has anything `agreed`."""
    kind = find_task(config.task.name)
    facts = {
        f'the shard {each.shard.name} of worker "{name}"': each.facts
        for name, site in sorted(sites.items())
        for each in site.shards
    }
    agreed = kind.agree(masters_options(config), facts) if issubclass(kind, CheckedTask) else {}
    return with_counts(config.changed(survey={"agreed": agreed}), sites)


def with_counts(config: Config, sites: Mapping[str, SiteSurvey]) -> Config:
    shards = {each.shard.name: each.shard for site in sites.values() for each in site.shards}.values()
    samples, validation = sum(s.samples for s in shards), sum(s.validation_samples or 0 for s in shards)
    return config.changed(survey={"samples": samples, "validation_samples": validation})


def with_trials(config: Config, trials: Iterable[SiteTrial]) -> Config:
    """A buffer may change only on what some of the sites hold, so their rules are joined."""
    rules = {name: str(rule) for trial in trials for name, rule in trial.rules.items()}
    return config.changed(survey={"rules": rules}) if rules else config
