"""Models as people really build them."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from local import EXACT, Local, descend
from safetensors.torch import load_model, save_model
from torch import nn
from toys import Normalised, Odd, Regression

from gradcode.codec import NonFiniteError
from gradcode.common.errors import InputError, ModelLost
from gradcode.rounds.round import Outcome
from gradcode.tasks.loading import load_task
from gradcode.training.description import first_difference
from gradcode.training.evaluation import evaluate


def test_batch_norm_statistics_follow_the_workers():
    task = Normalised()
    local = Local(task, "train.batch_size=192", "train.weight_decay=0.01")
    local.run(100)
    model = local.trainer.export()
    alone = descend(task, partial(torch.optim.SGD, lr=0.05, momentum=0.9, weight_decay=0.01), 100)
    torch.testing.assert_close(model[0].running_mean, alone[0].running_mean, atol=0.15, rtol=0)
    torch.testing.assert_close(model[0].running_var, alone[0].running_var, atol=0, rtol=0.1)
    assert model[0].num_batches_tracked == 100


def test_a_batch_norm_model_evaluates_as_it_does_in_one_process():
    task = Normalised()
    local = Local(task, *EXACT, "coding.partitions=1")
    local.run(20)
    alone = descend(task, partial(torch.optim.SGD, lr=0.05, momentum=0.9), 20)
    assert evaluate(task, local.trainer.export()) == pytest.approx(evaluate(task, alone), rel=1e-4)


@pytest.mark.parametrize(("batch_size", "micro_batch"), [(5, None), (9, 2), (7, 1), ("full", 2)])
def test_a_batch_norm_model_never_gets_a_batch_of_one(batch_size, micro_batch):
    local = Local(Normalised(), f"train.batch_size={batch_size}", workers=3, micro_batch=micro_batch)
    assert all(step.loss is not None for step in local.run(3))  # BatchNorm raises on a batch of one


@pytest.fixture(scope="module")
def odd():
    local = Local(Odd(), "train.lr=0.001", "train.weight_decay=0.1")
    local.start = local.trainer.export()
    local.steps = local.run(6)
    return local


def test_tensors_of_every_type_and_shape_reach_the_workers_exactly(odd):
    worker = odd.workers["w1"]
    worker.replica.load()
    theirs, ours = worker.setup.model.state_dict(), odd.trainer.export().state_dict()
    for name in ("frozen", "steps", "mask", "constant", "nothing", "empty"):
        torch.testing.assert_close(theirs[name], ours[name], atol=0, rtol=0)
    assert ours["steps"].item() == 2**62 + 7
    assert ours["constant"][0] == 7  # the master's own starting values, which no worker loaded
    assert {k: (v.shape, v.dtype) for k, v in ours.items()} == {
        k: (v.shape, v.dtype) for k, v in Odd().model().state_dict().items()
    }


def test_frozen_and_constant_tensors_cost_nothing_a_round(odd):
    assert max(step.update.size for step in odd.steps) < 500
    assert len(odd.workers["w0"].compute(odd.plan().assignments["w0"]).buffers) == 1 + 8


def test_unused_parameters_stay_and_used_ones_move(odd):
    end = odd.trainer.export()
    assert torch.equal(end.unused, odd.start.unused)
    for name in ("embedding.weight", "scalar", "half_sized", "first.weight"):
        assert not torch.equal(end.get_parameter(name), odd.start.get_parameter(name))


def test_tied_weights_travel_once_and_stay_tied(odd, tmp_path):
    assert odd.trainer.layout.size == 7 * 6 + 6 * 6 + 6 + 6 + 5 + 1 + 6
    save_model(odd.trainer.export(), tmp_path / "model")
    model = Odd().model()
    load_model(model, tmp_path / "model")
    assert model.tied.weight is model.first.weight
    assert torch.equal(model.tied.weight, odd.trainer.setup.model.first.weight)


def poisoned_scale(upload):
    return replace(upload, payload=upload.payload[:24] + b"\xff" * (len(upload.payload) - 24))


def poisoned_buffer(upload):
    return replace(upload, buffers=bytes(upload.buffers[:1]) + b"\xff" * (len(upload.buffers) - 1))


@pytest.mark.parametrize(
    ("damage", "outcome"),
    [
        (poisoned_scale, Outcome.NON_FINITE),
        (poisoned_buffer, Outcome.NON_FINITE),
        (lambda upload: replace(upload, loss=np.inf), Outcome.NON_FINITE),
        (lambda upload: replace(upload, energy=np.nan), Outcome.NON_FINITE),
        (lambda upload: replace(upload, payload=upload.payload[:-1]), Outcome.INVALID),
        (lambda upload: replace(upload, buffers=upload.buffers[:-1]), Outcome.INVALID),
        (lambda upload: replace(upload, used=b""), Outcome.INVALID),
    ],
)
def test_a_bad_upload_is_dropped_as_if_its_worker_were_late(damage, outcome):
    damaged, missing = Local(Normalised()), Local(Normalised())
    damaged.round(tamper=lambda name, upload: damage(upload) if name == "w1" else upload)
    missing.round(late=["w1"])
    assert damaged.last.outcomes["w1"] is outcome
    torch.testing.assert_close(
        *(run.trainer.export().state_dict() for run in (damaged, missing)), atol=0, rtol=0
    )


@pytest.mark.parametrize("scale", [0.0, 1e-42, 1e30])
def test_zero_tiny_and_huge_gradients_stay_finite(scale):
    class Scaled(Regression):
        def loss(self, model, batch):
            return super().loss(model, batch) * scale

    local = Local(Scaled(), "train.clip=1")
    before = local.trainer.parameters.clone()
    assert all(step.loss is not None for step in local.run(3))
    assert (local.trainer.parameters - before).norm() <= (0.3 if scale else 0)


def test_a_worker_sends_no_nan():
    class Broken(Regression):
        def loss(self, model, batch):
            return (model(batch[0]) * 0).abs().sqrt().mean()  # a finite loss with no finite gradient

    with pytest.raises(NonFiniteError):
        Local(Broken()).round()


@pytest.mark.parametrize("bits", [3, 32])
def test_parameters_that_overflow_stop_the_run(bits):
    class Steep(Regression):
        def loss(self, model, batch):
            return super().loss(model, batch) * 1e10

    with pytest.raises(ModelLost, match=r"train\.lr"):
        Local(Steep(), "train.lr=1e35", f"coding.downlink_bits={bits}").round()


def with_buffer(tensor):
    model = Regression().model()
    model.register_buffer("extra", tensor)
    return model


def test_weights_that_initialize_assigns_are_trained_and_an_expanded_buffer_is_saved():
    class Assigning(Regression):
        def model(self):
            return with_buffer(torch.arange(4).expand(2, -1))

        def initialize(self, model):
            model.load_state_dict(
                {k: torch.full_like(v, 0.1) for k, v in model.state_dict().items()}, assign=True
            )

    local = Local(Assigning())
    before = evaluate(Assigning(), local.trainer.export())["loss"]
    local.run(30)
    assert evaluate(Assigning(), local.trainer.export())["loss"] < 0.7 * before


def test_an_optimizer_that_raises_stops_the_run_with_its_message():
    local = Local(Regression())
    local.trainer.optimizer.parts[0].step = lambda: 1 / 0
    with pytest.raises(ModelLost, match="round 1: ZeroDivisionError"):
        local.round()


class Reversed(Regression):
    def dataset(self):
        return torch.utils.data.TensorDataset(self.x.flip(0), self.y.flip(0))


class Augmented(Regression):
    def dataset(self):
        return self

    def __len__(self):
        return len(self.x)

    def __getitem__(self, index):
        return self.x[index] + np.random.default_rng().normal(), self.y[index]


@pytest.mark.parametrize(
    ("theirs", "difference"),
    [
        (Regression(), None),
        (Augmented(), None),
        (
            Regression(hidden=9),
            'has parameter "0.weight" of shape [9, 4] and type float32 where the master\'s has',
        ),
        (Regression(samples=1000), "its data set has 1,000 samples and the master's has 101."),
        (Reversed(), "differs from the master's at dataset[0][0]"),
    ],
)
def test_a_mismatch_names_the_first_difference(theirs, difference):
    found = first_difference(*(Local(task, workers=0).trainer.description for task in (theirs, Regression())))
    assert found is None if difference is None else difference in found


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"model": lambda self: "resnet"}, "returned str, not a torch.nn.Module"),
        ({"model": lambda self: nn.ReLU()}, "no trainable parameters"),
        ({"model": lambda self: nn.LazyLinear(1)}, '"weight" is lazy'),
        ({"model": lambda self: 1 / 0}, r"model\(\) failed: ZeroDivisionError.*test_models.py, line"),
        ({"initialize": lambda self, model: model[0].requires_grad_(False)}, "may only change values"),
        ({"model": lambda self: with_buffer(torch.eye(2).to_sparse())}, '"extra" is sparse'),
        ({"dataset": lambda self: []}, "0 samples"),
        ({"dataset": lambda self: torch.utils.data.DataLoader([1])}, "not a loader"),
        ({"dataset": lambda self: torch.utils.data.ChainDataset([])}, "an IterableDataset"),
        ({"loss": lambda self, model, batch: model(batch[0])}, r"one value, not shape \[2, 1\]"),
        ({"optimizer": lambda self, model: torch.optim.LBFGS(model.parameters())}, "LBFGS cannot"),
    ],
)
def test_a_faulty_task_is_told_what_is_wrong(methods, message):
    with pytest.raises(InputError, match=message):
        Local(type("Faulty", (Regression,), methods)()).round()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("digit", {}, 'Did you mean "digits"'),
        ("absent:Task", {}, "No module named 'absent'"),
        ("toys:OddModel", {}, 'no subclass of gradcode.tasks.Task called "OddModel"'),
        ("toys:Task", {}, "does not define dataset, loss, model"),
        ("toys:Regression", {"hiden": 3}, 'unknown key "task.hiden".*Did you mean "hidden"'),
    ],
)
def test_a_task_that_cannot_be_loaded_says_why(name, options, message):
    with pytest.raises(InputError, match=message):
        load_task(name, options)
