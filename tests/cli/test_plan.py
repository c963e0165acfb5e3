"""`gc-master plan`, as a person or a script calls it."""

import json
import subprocess
import sys

import numpy as np
import pytest
import typer
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from gradcode.cli.plan import plan_command
from gradcode.planner import PlanError

EXAMPLE = "--p 0.5,0.1,0.9 --total-bits 12 --partitions 6"


def run(arguments):
    app = typer.Typer()
    app.command()(plan_command)
    result = CliRunner().invoke(app, arguments.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def run_json(arguments):
    return json.loads(run(f"{arguments} --json"), parse_constant=pytest.fail)


@pytest.mark.parametrize("allocator", ["dp", "fast"])
def test_json_follows_the_papers_formulas_in_the_order_of_p(allocator):
    plan = run_json(f"{EXAMPLE} --codec qsgd --dimension 100 --eta 1 --allocator {allocator}")
    p, bits = np.array([0.5, 0.1, 0.9]), np.array(plan["bits"])
    utilities = (1 - p) / (p + 100 / (4 * (2 ** (bits - 1) - 1) ** 2))
    assert bits.sum() == 12
    assert bits.argmax() == 1
    assert plan["utility"] == pytest.approx(utilities.sum())
    assert_allclose(plan["shares"], utilities / utilities.sum())
    assert_allclose(np.sum(plan["alpha"], axis=1), 6 * utilities / utilities.sum())


def test_eta_defaults_to_one_but_to_balanced_for_qsgd():
    assert run_json(EXAMPLE)["eta"] == 1
    assert run_json(f"{EXAMPLE} --codec qsgd --dimension 100")["eta"] == pytest.approx(0.5 * 4 * 7**2 / 100)


def test_noise_evens_out_the_shares():
    assert max(run_json(f"{EXAMPLE} --noise 2")["shares"]) < max(run_json(EXAMPLE)["shares"])


@pytest.mark.parametrize(("codec", "bits"), [("rotated", 3), ("qsgd", 3), ("none", 32)])
@pytest.mark.parametrize("p", ["0,0", "0,1", "1,1", "0.5", "0.1,0.2,0.3,0.4"])
def test_edge_cases_give_finite_json(p, codec, bits):
    plan = run_json(f"--p {p} --total-bits {bits * len(p.split(','))} --partitions 2 --codec {codec}")
    assert sum(plan["shares"]) == pytest.approx(1)
    assert_allclose(np.sum(plan["alpha"], axis=0), 1)


def test_table_shows_each_workers_partitions_then_the_utility_and_bound():
    table = run("--p 0.5,1,0.5 --total-bits 96 --partitions 3 --codec none")
    lines = [" ".join(line.split()) for line in table.splitlines()]
    assert lines[2:5] == ["1 0.5 32 1 50% 1-2", "2 1 32 inf 0% none", "3 0.5 32 1 50% 2-3"]
    assert lines[-2].startswith("utility 2 ")
    assert lines[-1].startswith("error bound 0.5 ")


def test_table_says_so_when_nobody_answers():
    assert "no worker ever answers" in run("--p 1,1 --total-bits 6 --partitions 2")


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--p 0.1;0.5", "--p must be numbers"),
        ("--p 0.1,nan", "from 0 to 1"),
        ("--total-bits 99", "from 3 to 24"),
        ("--partitions 0", "partitions must"),
        ("--codec zip", "zip"),
        ("--dimension 0", "--dimension must"),
        ("--eta big", "eta must"),
        ("--allocator best", "one of dp, fast"),
        ("--noise -1", "noise must"),
    ],
)
def test_bad_input_raises_a_plan_error(option, message):
    with pytest.raises(PlanError, match=message):
        run(f"{EXAMPLE} {option}")


SITES = "--p 0.5,0.5,0.2 --total-bits 96 --codec none"


def test_holdings_bound_the_shares():
    """The third worker is the best, but holds only a tenth. The others level their shares through shard 2."""
    arguments = f"{SITES} --shard-sizes 300,600,100 --holdings 1+2,2+3,3"
    plan = run_json(arguments)
    assert_allclose(plan["alpha"], [[0.3, 0.15, 0], [0, 0.45, 0], [0, 0, 0.1]], atol=1e-8)
    assert_allclose(plan["decoding"], [0.9, 0.9, 0.125])
    assert (plan["due"], plan["holdings"]) == ([0.3, 0.6, 0.1], [[1, 2], [2, 3], [3]])
    lines = [" ".join(line.split()) for line in run(arguments).splitlines()]
    assert lines[2:4] == ["1 0.5 32 1 45% 100% of 1, 25% of 2", "2 0.5 32 1 45% 75% of 2"]
    assert lines[-1].startswith("error bound 0.4075 ")


def test_without_holdings_each_worker_has_its_own_shard():
    assert_allclose(run_json(f"{SITES} --shard-sizes 3,6,1")["shares"], [0.3, 0.6, 0.1])


def test_a_shard_whose_holders_never_answer_is_named():
    arguments = "--p 0.1,1 --total-bits 6 --shard-sizes 5,5 --holdings 1,1+2"
    assert "no holder of shard 2 ever answers" in run(arguments)
    assert run_json(arguments)["error_bound"] is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "give either --partitions"),
        ("--holdings 1,2,3", "give either"),
        ("--partitions 3 --shard-sizes 1,2,3", "give either"),
        ("--shard-sizes 1,0,3", "--shard-sizes must"),
        ("--shard-sizes 1,2.5,3", "--shard-sizes must"),
        ("--shard-sizes 1,2", "Say who holds what"),
        ("--shard-sizes 1,2 --holdings 1,2", "one entry a worker"),
        ("--shard-sizes 1,2 --holdings 1,3,2", "worker 2 '3'. It needs shards from 1 to 2"),
        ("--shard-sizes 1,2 --holdings 1,2,", "worker 3 ''"),
        ("--shard-sizes 1,2 --holdings 1,1,1", "no worker holds shard 2"),
        ("--shard-sizes 1,2,3 --allocator best", "one of dp, fast"),
    ],
)
def test_bad_holdings_raise_a_plan_error(options, message):
    with pytest.raises(PlanError, match=message):
        run(f"{SITES} {options}")


def test_help_needs_no_numpy_and_planning_no_torch():
    script = (
        "import sys; from gradcode.cli.plan import plan_command;"
        "print('numpy' in sys.modules); plan_command('0.5', 3, 1); print('torch' in sys.modules)"
    )
    lines = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    assert (lines[0], lines[-1]) == ("False", "False")
