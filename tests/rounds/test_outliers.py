"""Uploads that are out of line stay out of the model, and honest ones never do."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from glitches import GlitchyRegression
from local import Local
from toys import Normalised, Regression

from gradcode.common.errors import ModelLost
from gradcode.rounds.assignment import Assignment, Response
from gradcode.rounds.blow_up import BlowUpWatch
from gradcode.rounds.outliers import BELIEVED_AFTER, OutlierCheck
from gradcode.rounds.round import Arrival, Step
from gradcode.rounds.state import TrainerState, capture, restore
from gradcode.training.config_file import load_config
from gradcode.training.layout import Layout
from gradcode.training.upload import Upload

HUGE = 2.0**20


def enlarged(local, plan, culprit="w1"):
    """Only the payload changes. The header still claims the honest norm."""

    def tamper(name, upload):
        codec = local.trainer.codec
        payload = codec.encode(codec.decode(upload.payload) * HUGE, plan.assignments[name].bits, seed=1)
        return replace(upload, payload=payload) if name == culprit else upload

    return tamper


def set_aside(local):
    return +local.last.set_aside


@pytest.mark.parametrize("codec", ["rotated", "qsgd", "sign", "none"])
@pytest.mark.parametrize("workers", [2, 4])
def test_a_huge_gradient_has_the_effect_of_a_missing_one(codec, workers):
    faulty, twin = (Local(Regression(), f"coding.codec={codec}", workers=workers) for _ in range(2))
    for number in range(12):
        plan = faulty.plan()
        if number in (0, 5, 6, 11):
            faulty.round(plan, tamper=enlarged(faulty, plan))
            twin.round(plan, late=["w1"])
            assert set_aside(faulty) == {"w1": 1}
            assert "its gradient is out of line" in faulty.last.failures["w1"].error
        else:
            faulty.round(plan), twin.round(plan)
            assert not set_aside(faulty)
    assert torch.equal(faulty.trainer.parameters, twin.trainer.parameters)


def test_a_huge_buffer_takes_its_whole_upload_out():
    faulty, twin = Local(Normalised()), Local(Normalised())
    buffers = faulty.trainer.layout.buffer_list

    def tamper(name, upload):
        sent = buffers.unpack(upload.buffers)
        sent["0.running_var"][2] *= HUGE if name == "w1" else 1
        return replace(upload, buffers=buffers.pack(sent))

    for _ in range(3):
        plan = faulty.plan()
        faulty.round(plan, tamper=tamper), twin.round(plan, late=["w1"])
        assert 'its buffer "0.running_var" is out of line' in faulty.last.failures["w1"].error
    torch.testing.assert_close(faulty.trainer.export().state_dict(), twin.trainer.export().state_dict())


@pytest.mark.parametrize(("setting", "found"), [("off", {}), (300, {"w1": 1})])
def test_after_a_resume_the_first_worker_back_is_compared_with_those_before(setting, found):
    first, second = (Local(Regression(), f"cluster.outlier_factor={setting}") for _ in range(2))
    first.run(3)
    state = capture(first.trainer, copy=True)
    restore(second.trainer, TrainerState(state.tensors, json.loads(json.dumps(state.values))))
    second.send(second.trainer.snapshot())
    second.workers = {"w1": second.workers["w1"]}
    plan = second.plan()
    second.round(plan, tamper=enlarged(second, plan))
    assert set_aside(second) == found


class Sizes:
    """The check alone, on made-up norms."""

    def __init__(self, *settings):
        self.check = OutlierCheck(load_config(None, settings), Layout(torch.nn.Linear(1, 1)))
        self.number = 0

    def round(self, **norms):
        self.number += 1
        work = Assignment(self.number, (), (), 8, 3, 0, 0, 0, share=0.5, p=0, deadline=1.0)
        arrivals = [Arrival(name, Response(work, 1.0), Upload(b"", b"", b"", 1, 1)) for name in norms]
        verdicts = self.check.judge(self.number, arrivals, [norm**2 for norm in norms.values()], norms)
        return "".join(arrival.name for arrival in verdicts)


HONEST = {
    "a lone worker, whatever it sends": [{"a": 1}] * 20 + [{"a": HUGE}] + [{"a": 1}] * 5,
    "a spike for all": [dict.fromkeys("abc", size) for size in [1] * 20 + [HUGE] * 3 + [1] * 3],
    "a hard batch": [{"a": 1, "b": 1}] * 20 + [{"a": 200, "b": 1}],
    "a hard batch once the rest is learnt": [{"a": 0.9**t, "b": 0.9**t} for t in range(200)]
    + [{"a": 20, "b": 0}],
    "a site that is always larger": [{"a": 1e4, "b": 1, "c": 1}] * 20,
    "others with nothing to learn": [{"a": 0, "b": 0, "c": 0}] * 5 + [{"a": 1, "b": 0, "c": 0}],
    "a spike after many have left": [dict.fromkeys("abcdef", 1)]
    + [{"a": s, "b": s} for s in [1] * 30 + [HUGE]],
}


@pytest.mark.parametrize("story", HONEST)
@pytest.mark.parametrize("data", ["shared", "local"])
def test_honest_uploads_count(story, data):
    sizes = Sizes(f"cluster.data={data}")
    assert not any(sizes.round(**norms) for norms in HONEST[story])


@pytest.mark.parametrize(("data", "found"), [("shared", "c"), ("local", "")])
def test_a_newcomer_may_differ_more_where_its_data_is_its_own(data, found):
    sizes = Sizes(f"cluster.data={data}")
    sizes.round(a=1, b=1)
    assert sizes.round(a=1, b=1, c=1e4) == found
    assert sizes.round(a=1, b=1, d=HUGE) == "d"


@pytest.mark.parametrize("seed", range(5))
def test_faults_are_told_from_heavy_tails_one_upload_at_a_time(seed):
    rng, sizes = np.random.default_rng(seed), Sizes()
    sizes.round(a=1, b=1, c=1, d=1)
    for number in range(600):
        name = rng.choice(list("abcd"))
        fault = name == "d" and rng.random() < 0.5
        norm = 0.995**number * rng.lognormal(0, 1.2) * (HUGE if fault else 1)
        assert sizes.round(**{name: norm}) == ("d" if fault else "")


@pytest.mark.parametrize("caught_before", [False, True])
def test_the_last_worker_is_believed_in_the_end_unless_it_has_a_record(caught_before):
    sizes = Sizes()
    for size in [1, 1, 1, HUGE if caught_before else 1, 1]:
        sizes.round(a=size, b=1)
    verdicts = [sizes.round(a=HUGE) for _ in range(3 * BELIEVED_AFTER)]
    assert verdicts.count("a") == (3 if caught_before else 1) * BELIEVED_AFTER


def test_a_fault_that_counted_at_the_start_does_not_excuse_later_ones():
    sizes = Sizes()
    assert not sizes.round(d=HUGE)
    for _ in range(5):
        sizes.round(a=1, b=1, d=1)
    assert sizes.round(a=1, b=1, d=HUGE) == "d"


def test_a_faulty_machine_gains_no_votes_by_coming_back_under_new_names():
    sizes = Sizes()
    sizes.round(a=1, b=1)
    assert [sizes.round(a=1, **{name: HUGE}) for name in "bcde"] == list("bcde")


@pytest.mark.parametrize(("data", "found"), [("shared", ["c"]), ("local", [])])
def test_a_new_sites_buffers_may_be_in_other_units(data, found):
    layout = Layout(torch.nn.BatchNorm1d(2))
    check = OutlierCheck(load_config(None, [f"cluster.data={data}"]), layout)
    work = Assignment(1, (), (), 8, 3, 0, 0, 0, share=0.5, p=0, deadline=1.0)

    def judge(**variances):
        packed = {
            n: layout.buffer_list.pack({"running_var": torch.full([2], v)}) for n, v in variances.items()
        }
        arrivals = [Arrival(n, Response(work, 1.0), Upload(b"", b, b"", 1, 1)) for n, b in packed.items()]
        return [arrival.name for arrival in check.judge(1, arrivals, [1.0] * len(arrivals), variances)]

    assert judge(a=1.0, b=1.0, c=1e8, d=1.0) == found
    assert judge(a=1e8, b=1.0) == ["a"]


def test_with_local_steps_a_fault_does_not_live_on_in_its_workers_momentum(tmp_path, monkeypatch):
    monkeypatch.setenv("GLITCH_FILE", str(tmp_path / "glitch"))
    local = Local(GlitchyRegression(), "train.local_steps=4", "train.lr=0.01", "cluster.sideline=false")
    local.run(30)
    (tmp_path / "glitch").write_text("once")
    steps = [(local.round(), set_aside(local).total()) for _ in range(30)]
    assert [count for _, count in steps] == [1] + [0] * 29
    assert max(step.norm for step, _ in steps) < 1.1 * steps[0][0].norm


def watch(steps):
    watcher, doubts = BlowUpWatch(), []
    for number, (norm, loss) in enumerate(steps, start=1):
        watcher.add(number, number, Step(None, loss, norm=norm))
        doubts.append(watcher.in_doubt)
    return doubts


def test_a_model_is_lost_when_its_norm_and_then_its_loss_leap():
    calm = [(1.0, 0.5)] * 30
    assert not any(watch([*calm, (1.1, 1e6), (1.2, 1e6), *calm]))
    assert watch([*calm, *[(9.0, 0.4)] * 7])[29:] == [False, *[True] * 5, False, False]
    assert not any(watch([(t**3, 100.0 ** (t % 2)) for t in range(100)]))  # from 0, with a warm-up
    with pytest.raises(ModelLost, match=r"before round 33: .* from 1 to 90, and the loss from 0.5 to 70"):
        watch([*calm, (50.0, 1e6), (90.0, 0.5), (99.0, 70.0)])


def test_the_watch_is_awake_from_the_first_step_after_a_resume():
    first, resumed = Local(Regression()), Local(Regression())
    for number in range(1, 31):
        first.trainer.blow_up.add(number, number, Step(None, 0.5, norm=1.0))
    state = capture(first.trainer, copy=True)
    restore(resumed.trainer, TrainerState(state.tensors, json.loads(json.dumps(state.values))))
    resumed.trainer.blow_up.add(31, 31, Step(None, 0.5, norm=50.0))
    with pytest.raises(ModelLost):
        resumed.trainer.blow_up.add(32, 32, Step(None, 70.0, norm=90.0))
