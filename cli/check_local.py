"""`gc-master check` where the data stays at its sites: of one shard, or of the master's own part."""

import contextlib
from typing import Any

from ..common.errors import InputError, RunError
from ..tasks import Task
from ..tasks.data import locate
from ..tasks.findings import Findings
from ..tasks.internal import CheckedTask, findings_of
from ..tasks.loading import find_task, load_task, task_maker, users_code
from ..training.completion import complete, has_root, load_masters_task, masters_options, with_defaults
from ..training.config import Config
from ..training.description import describe_tensors
from ..training.setup import new_model, role_of, set_up
from ..training.shards import ShardRoot, name_roots
from ..training.site_data import SiteSetup, open_shard, set_up_site
from ..training.stream import FIRST_SAMPLES, Stream
from .check_training import Checked, rehearse


def check_master(config: Config) -> Checked:
    """The keys and, for a built-in task, the validation data."""
    options, kind = masters_options(config), find_task(config.task.name)
    task_maker(config.task.name, options, role_of(config, holds_shard=False))
    report = {"not_checked": ["training, which needs a shard: add --set task.root=SHARD"]}
    if not has_root(config) or not issubclass(kind, CheckedTask):
        findings = Findings()
        if "root" in config.task.options and not has_root(config):
            case, advice = str(config.task.options["root"]), "The sites would evaluate instead."
            findings.note("validation data in task.root that does not exist here", case, advice=advice)
        return None, findings, report
    if not config.survey.samples:  # any count marks the survey as done
        config = config.changed(survey={"agreed": kind.agree(options, {}), "samples": 1})
    task = load_masters_task(config)
    return task, findings_of(task), report


def check_shard(config: Config, masters: Config) -> Checked:
    """Do what a worker does with the shard in task.root, then rehearse on it as if it were all the data."""
    [root] = name_roots([locate(str(config.task.options["root"]), "root")], site="")
    options = config.task.options | {"root": str(root.path)}
    task = load_task(config.task.name, options, role_of(config, holds_shard=True))
    findings, gaps = findings_of(task), ["the other sites' data, the network, and each shard's weight"]
    report: dict[str, Any] = {"shard": root.name}
    if not any(problem.fatal for problem in findings.problems):
        try:
            report |= _try_shard(task, config, masters, root, findings, gaps)
        except (InputError, RunError) as error:
            findings.note("failures", str(error), fatal=True)
    return task, findings, report | {"not_checked": gaps}


def _try_shard(
    task: Task, config: Config, masters: Config, root: ShardRoot, findings: Findings, gaps: list[str]
) -> dict[str, Any]:
    """Returns facts for the report, and adds to `gaps` what one shard cannot show."""
    config = with_defaults(task, config)
    site = set_up_site(config, [root])
    for warning in site.warnings:
        findings.note("cautions", warning)
    if isinstance(task, CheckedTask):
        gaps += _gaps_of_built_in(task, config)
    elif "root" in masters.task.options and not has_root(masters):
        gaps.append("whether the master builds the same model: its task.root is not on this machine")
    else:
        _compare_with_master(site, masters)
    if isinstance(site.shards[0].dataset, Stream):
        gaps.append(f"training on more than the first {FIRST_SAMPLES} samples of the stream")
    has_weights = False
    with contextlib.suppress(InputError), users_code("initialize()"):
        site.setup.task.initialize(new_model(site.setup.task, config))
        has_weights = True
    if not has_weights:
        gaps.append("the starting weights, which do not load here. Only the master needs them")
    report = {"samples": site.setup.samples, "parameters": site.setup.layout.size}
    del site

    def new_task() -> Task:
        opened = open_shard(config, root)
        vars(opened.task)["dataset"] = lambda: opened.dataset  # with indexing, even if it is a stream
        if not has_weights:
            vars(opened.task)["initialize"] = lambda model: None
        return opened.task

    one = new_task()  # a built-in task keeps no state, and may be slow to build
    pooled = complete(one, config.changed(cluster={"data": "shared"}))
    return report | rehearse((lambda: one) if isinstance(one, CheckedTask) else new_task, pooled, findings)


def _gaps_of_built_in(task: CheckedTask, config: Config) -> list[str]:
    if config.survey.samples:  # the config.json of a run, which has all that was agreed
        return []
    classes = task.findings.facts.get("classes")
    if classes is None:
        return ["whether the form of the text and the tokenizer are the run's. Its config.json would tell"]
    gaps = []
    if "classes" not in config.task.options:
        gaps.append("whether the run has these classes. task.classes, or the run's config.json, would tell")
    if config.task.name.strip().lower() == "classification":
        gaps.append("whether the other sites store their images alike")
        gaps += ["the gradient, since the loss of a single class is always 0"] * (len(classes) == 1)
    return gaps


def _compare_with_master(site: SiteSetup, masters: Config) -> None:
    """A user's model must not take its shape from the shard."""
    ours = describe_tensors(site.setup.layout)
    theirs = describe_tensors(set_up(load_masters_task(masters), masters).layout)
    for here, there in zip([*ours, "no more"], [*theirs, "no more"], strict=False):
        if here != there:
            raise InputError(
                f"the master would refuse this site: its model has {there}, and this one has {here}. Take "
                "the model's sizes from keys under [task], not from the data."
            )
