"""Which shards there are, and when a round waits for one."""

import pytest

from gradcode.common.errors import InputError
from gradcode.rounds.coverage import SILENCE, Coverage
from gradcode.rounds.goal import Goal
from gradcode.rounds.participant import Participant, State
from gradcode.rounds.records import Evaluation, Totals
from gradcode.training.config import ClusterConfig
from gradcode.training.shards import Shard

X, Y, Z = "a" * 12, "b" * 12, "c" * 12


def shard(name, place, samples=10):
    return Shard(name=name, place=f"{place:012x}", samples=samples)


def two_sites(policy="wait"):
    coverage = Coverage(ClusterConfig(missing_shard=policy), Totals())
    workers = {"a": Participant("a", shards=[shard(X, 1, 30)]), "b": Participant("b", shards=[shard(Y, 2)])}
    for name, worker in workers.items():
        coverage.add(name, worker.shards)
    return coverage, workers


def dues(coverage):
    return {name: each.due for name, each in coverage.totals.shards.items()}


def test_copies_count_once():
    coverage, _ = two_sites()
    coverage.add("c", [shard(X, 3, 30), shard(Y, 4)])
    assert dues(coverage) == {X: 0.75, Y: 0.25}


def test_a_copy_with_another_count_is_refused_and_changes_nothing():
    coverage, _ = two_sites()
    before = coverage.totals.model_copy(deep=True)
    with pytest.raises(InputError, match=f"{Y} gives 11 samples, and the run knows it with 10"):
        coverage.add("c", [shard(Z, 3), shard(Y, 4, 11)])
    assert coverage.totals == before


def test_a_changed_shard_takes_the_place_and_the_weight_of_the_old(caplog):
    coverage, _ = two_sites()
    coverage.totals.shards[X].weight = 3.0
    coverage.add("a", [shard(Z, 1, 40)])
    assert list(dues(coverage).items()) == [(Z, 0.8), (Y, 0.2)]
    assert (coverage.totals.shards[Z].weight, coverage.totals.shards[Z].earlier_names) == (3.0, [X])
    assert "it had 30 samples and has 40" in caplog.text


def test_copies_that_differ_are_reported_and_become_one_again(caplog):
    coverage, _ = two_sites()
    coverage.add("c", [shard(Y, 3)])
    coverage.add("b", [shard(Z, 2)])
    assert list(dues(coverage)) == [X, Y, Z]
    assert 'The copy of "c" has not, so what the two share counts twice' in caplog.text
    coverage.add("c", [shard(Z, 3)])
    assert dues(coverage) == {X: 0.75, Z: 0.25}


def test_two_machines_with_one_name_and_path_hold_two_shards(caplog):
    coverage = Coverage(ClusterConfig(), Totals())
    coverage.add("pi-1", [shard(X, 1, 30)])
    coverage.add("pi-2", [shard(Y, 1)], others=[shard(X, 1, 30)])
    coverage.add("pi-3", [shard(X, 1, 30)])  # after both have left
    assert dues(coverage) == {X: 0.75, Y: 0.25}
    assert "has changed" not in caplog.text


def test_scores_that_lack_a_shard_are_neither_the_best_nor_a_try_without_gain():
    goal = Goal("min:loss")
    for number, (loss, unscored) in enumerate([(4, []), (1, [Y]), (5, [X])]):
        goal.add(Evaluation(round=number, seconds=0, metrics={"loss": loss}, unscored=unscored))
    assert (goal.leader.round, goal.without_gain) == (0, 0)


def test_two_folders_that_swap_their_content_stay_two_shards(caplog):
    coverage = Coverage(ClusterConfig(), Totals())
    coverage.add("a", [shard(X, 1, 30), shard(Y, 2)])
    coverage.add("a", [shard(Y, 1), shard(X, 2, 30)])
    assert dues(coverage) == {X: 0.75, Y: 0.25}
    assert "has changed" not in caplog.text


@pytest.mark.parametrize(
    ("policy", "state", "now", "missing", "blocking"),
    [
        ("wait", State.READY, 99, [], []),
        ("wait", None, 0, [Y], [Y]),
        ("continue", None, 0, [Y], []),
        ("continue", State.CATCHING_UP, 99, [], [Y]),
        ("continue", State.LINK_TOO_SLOW, 99, [], [Y]),
        ("continue", State.SILENT, SILENCE / 2, [], [Y]),
        ("continue", State.SILENT, SILENCE, [Y], []),
        ("wait", State.SILENT, SILENCE, [Y], [Y]),
        ("continue", State.RESTING, 0, [Y], []),
    ],
)
def test_a_round_waits_for_a_holder_that_is_behind_and_by_choice_for_one_that_is_gone(
    policy, state, now, missing, blocking
):
    coverage, workers = two_sites(policy)
    states = {"a": State.READY} | ({"b": state} if state else {})
    presence = coverage.presence([workers[name] for name in states], states, now)
    assert (presence.missing, presence.blocking) == (missing, blocking)
