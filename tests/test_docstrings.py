"""The examples in the docstrings run. Some modules' own tests run theirs."""

import doctest
import importlib

import pytest

MODULES = """cli.resume_hint
common.text common.values planner.deadline planner.latency planner.sparsity transport.chunks
rounds.scheduler.loads rounds.scheduler.shard_loads tasks.data training.optimizer training.site_scores"""


@pytest.mark.parametrize("name", MODULES.split())
def test_examples(name):
    result = doctest.testmod(importlib.import_module(f"gradcode.{name}"))
    assert result.attempted
    assert not result.failed
