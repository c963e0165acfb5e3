"""How many workers `train_on_ray` asks for, and the arguments that it refuses before it looks for Ray."""

import pytest

from gradcode.launch import InputError, train_on_ray
from gradcode.launch.placement import MAX_FAILURES, Node, Placement


def idle(name, **resources):
    return Node(name, resources, resources)


@pytest.mark.parametrize(
    ("needs", "nodes", "most", "expected"),
    [
        ({"CPU": 2}, [idle("a", CPU=5), idle("b", CPU=3)], 99, 3),
        ({"CPU": 2}, [idle("a", CPU=5), idle("b", CPU=3)], 2, 2),
        ({"CPU": 1}, [Node("a", {"CPU": 8}, {"CPU": 3})], 99, 3),  # another job has the rest
        ({"CPU": 1, "GPU": 0.4}, [idle("a", CPU=8, GPU=2)], 99, 4),
        ({"CPU": 0.1}, [idle("a", CPU=0.3)], 99, 3),
        ({"GPU": 1}, [idle("a", CPU=8)], 99, 1),  # for an autoscaler to see
    ],
)
def test_it_asks_once_for_as_many_as_fit(needs, nodes, most, expected):
    placement = Placement(needs, 1, most)
    assert placement.to_request(nodes, pending=0) == expected
    assert placement.to_request(nodes, pending=expected) == 0


def test_a_node_is_given_up_only_for_crashes_with_no_work_in_between():
    placement, nodes = Placement({"CPU": 1}, 1, 99), [idle("a", CPU=1)]

    def crash(samples):
        return placement.failed(placement.placed("a", "host"), samples, refused=False)

    assert not any(crash(samples) for samples in range(2 * MAX_FAILURES))
    assert not placement.is_hopeless(nodes)
    assert [crash(100) for _ in range(MAX_FAILURES)] == [False] * (MAX_FAILURES - 1) + [True]
    assert placement.is_hopeless(nodes) and not placement.is_hopeless([*nodes, idle("b", CPU=1)])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"resources": 4}, "resources must be a dict"),
        ({"resources": {"num_gpus": 1}}, 'Did you mean "GPU"'),
        ({"resources": {"CPU": "4"}}, '"CPU" must be a number'),
        ({"resources": {"CPU": 0}}, "must need something"),
        ({"resources": {"GPU": 2}}, "one GPU at most"),
        ({"max_workers": 0}, "max_workers must be a whole number"),
        ({"max_workers": 1, "settings": {"cluster.min_workers": 2}}, "is 2, and max_workers is 1"),
        ({"settings": {"cluster.data": "local"}}, "would hold no shard"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        train_on_ray("digits", **arguments)
