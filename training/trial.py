"""Try a task on a few small batches before it trains, to find which of the model's tensors must travel."""

from dataclasses import dataclass, field

from ..common.errors import Unsupported
from ..planner.code import IntArray
from ..tasks import Task
from ..tasks.loading import explain
from .buffer_rules import find_rules
from .config import Config
from .layout import Layout, saved_buffers
from .merging import Rule
from .setup import Setup, set_up
from .trial_batches import copies, put_back, read_batch, run_batch, shake, small_batches
from .watch import Change, Kind, State, changes, structure_of, values_of

# What only the first batch changes is part of building the model.
FIRST_USE = (Kind.BUFFER, Kind.MODE, Kind.TRAINABLE, Kind.FROZEN)


@dataclass(frozen=True)
class Trial:
    """What the trial batches showed."""

    rules: dict[str, Rule] = field(default_factory=dict)  # for the buffers and frozen parameters that change
    first_use: bool = False  # the first batch gives some tensors their shapes or starting values
    failure: str = ""  # why the batches did not run, if so


def set_up_worker(task: Task, config: Config, device: str = "cpu") -> Setup:
    setup = set_up(task, config, device)
    try_task(setup)
    return setup


def try_task(setup: Setup) -> Trial:
    """Bring the layout up to date with what the batches show. Raises Unsupported.

    Any other fault of the task is left for a real round to report, since it may be this machine's alone.
    """
    layout = setup.layout
    initial = copies(layout.trainable | layout.buffers())
    try:
        trial = _try(setup)
    except Unsupported:
        raise
    except Exception as error:
        trial = Trial(failure=explain(error))
    setup.model.zero_grad()
    layout.find_buffers(trial.rules)
    current = layout.trainable | layout.buffers()
    put_back(setup, {n: t for n, t in initial.items() if n in current and t.shape == current[n].shape})
    return trial


def _try(setup: Setup) -> Trial:
    layout, batches = setup.layout, small_batches(setup)
    first = _changes_by(setup, next(batches))
    for change in first:
        froze = change.kind is Kind.REQUIRES_GRAD and change.name in layout.trainable
        if change.kind not in FIRST_USE and not froze:
            raise change.refusal()
    shake(layout.trainable.values(), seed=0)
    later = _changes_by(setup, next(batches))
    for change in later:
        if change.kind is not Kind.FROZEN:
            raise change.refusal()
    changing = [change.name for change in first + later if change.kind is Kind.FROZEN]
    unknown = dict.fromkeys((name for name in changing if name not in layout.rules), Rule.MEAN)
    layout.find_buffers(unknown)
    rules = find_rules(setup, unknown) if unknown else {}
    only_first = {c.name for c in first if c not in later and c.kind not in (Kind.MODE, Kind.REQUIRES_GRAD)}
    return Trial(rules, any(rules.get(name) not in (Rule.MAX, Rule.MIN) for name in only_first))


def _changes_by(setup: Setup, indices: IntArray) -> list[Change]:
    before = _state(setup.layout)
    run_batch(setup, read_batch(setup, indices))
    return changes(before, _state(setup.layout))


def _state(layout: Layout) -> State:
    """Buffers count as frozen here: no gradient moves either."""
    others = {n: p for n, p in layout.model.named_parameters() if n not in layout.trainable}
    values = values_of(others | saved_buffers(layout.model), Kind.FROZEN)
    return structure_of(layout) | values_of(layout.trainable, Kind.TRAINABLE) | values
