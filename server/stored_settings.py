"""What a run keeps from its start, though its config does not say so."""

from contextlib import suppress
from pathlib import Path

from ..common.errors import InputError
from ..common.files import read_json
from ..tasks.loading import is_built_in
from ..training.config import Config
from ..training.config_file import load_config


def as_begun(run: Path, config: Config) -> Config:
    """The config with which to resume or to score the run in this folder, if there is one."""
    options = config.task.options
    if is_built_in(config.task.name):
        with suppress(InputError):
            if "pretrained" in options:
                return _with_revision(load_config(run / "config.json"), config)
            if "column" not in options and _read_a_table_as_running_text(run, config):
                return config.changed(task={"column": False})
    return config


def with_survey(run: Path | None, config: Config) -> Config:
    """A run keeps what its first sites said once it has a checkpoint. Until then they are asked again."""
    values = config.model_dump(exclude_unset=True, exclude={"survey"})
    if run and (run / "config.json").is_file() and any(run.glob("checkpoints/round-*")):
        try:
            stored = load_config(run / "config.json")
        except InputError:
            return Config.model_validate(values)  # the checkpoint is compared with the result in any case
        if stored.local != config.local:
            raise InputError(
                f'cannot resume the run in {run}: it began with cluster.data = "{stored.cluster.data}". '
                "Keep that, or choose another --run-dir."
            )
        if config.local:
            _check_agreement_holds(run, stored, config)
        values |= stored.model_dump(exclude_unset=True, include={"survey"})
    return Config.model_validate(values)


def _check_agreement_holds(run: Path, stored: Config, config: Config) -> None:
    """For the keys from which the sites have their classes and their counts of samples."""
    before, now = stored.task.options, config.task.options
    for key in ("classes", "val_fraction") if is_built_in(config.task.name) else ():
        if now.get(key) not in (before.get(key), stored.survey.agreed.get(key, before.get(key))):
            raise InputError(
                f"cannot resume the run in {run}: task.{key} has changed since its sites were first asked. "
                "Undo that, or choose another --run-dir."
            )


def _with_revision(stored: Config, config: Config) -> Config:
    """The hub's model may have moved on."""
    before, now = stored.task.options, config.task.options
    if now["pretrained"] == before.get("pretrained") and before.get("revision") and "revision" not in now:
        return config.changed(task={"revision": before["revision"]})
    return config


def _read_a_table_as_running_text(run: Path, config: Config) -> bool:
    """As the first release did with any file. A run on rows has a "form" among its facts."""
    facts = read_json(run / "task.json")
    if config.task.name.strip().lower() != "text" or not isinstance(facts, dict) or "form" in facts:
        return False
    from ..tasks.text.tables import SUFFIXES

    return Path(str(config.task.options.get("root"))).suffix.lower() in SUFFIXES
