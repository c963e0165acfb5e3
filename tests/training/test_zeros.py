"""Values that get no gradient are not trained on the quantizer's noise."""

import zlib
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from local import Local
from torch import nn
from toys import Regression

from gradcode.rounds.round import Outcome
from gradcode.training.layout import Layout
from gradcode.training.zeros import Zeros, clear_zeros

RANDOM = torch.rand(40, 24, generator=torch.Generator().manual_seed(0))
USED = {
    "rows": (torch.arange(40) % 3 == 0)[:, None].expand(40, 24),
    "columns": (torch.arange(24) % 5 == 0).expand(40, 24),
    "scattered": RANDOM > 0.5,
    "triangle": torch.ones(40, 24).tril().bool(),
    "flat": RANDOM.flatten() > 0.5,
    "middle axis": (torch.arange(5) == 2)[:, None].expand(8, 5, 24),
}


class Masked(Regression):
    def __init__(self, used):
        super().__init__()
        self.used = used

    def model(self):
        model = super().model()
        model.table = nn.Parameter(torch.randn(self.used.shape))
        return model

    def loss(self, model, batch):
        return super().loss(model, batch) + (model.table[self.used] - batch[1].mean()).square().mean()


@pytest.mark.parametrize("codec", ["rotated", "sign", "qsgd"])
@pytest.mark.parametrize("layout", USED)
def test_under_adam_only_the_values_in_use_move(layout, codec):
    local = Local(Masked(USED[layout]), "train.optimizer=adam", f"coding.codec={codec}")
    before = local.trainer.export().table
    local.run(8)
    moved = local.trainer.export().table != before
    assert not moved[~USED[layout]].any()
    assert moved[USED[layout]].all() or codec == "qsgd"  # which rounds most values to zero


@pytest.mark.parametrize("transposed", [False, True])
def test_lines_that_were_in_use_before_are_marked_and_passing_zeros_are_not(transposed):
    zeros = Zeros(Layout(nn.Linear(24, 40, bias=False)))
    assert zeros.mark(np.ones(960, np.float32)) == b""
    gradient, total = (RANDOM > 0.1).float().numpy(), np.ones((40, 24), np.float32)
    (gradient.T if transposed else gradient)[3] = 0
    clear_zeros(total.ravel(), [zeros.mark(gradient.ravel())])
    assert not (total.T if transposed else total)[3].any()
    assert (total == 0).sum() == (40 if transposed else 24)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.integers(1, 5), max_size=4), st.integers(0, 2**16), st.floats(0, 1))
def test_nothing_is_cleared_where_any_worker_has_a_gradient(shape, seed, part):
    layout = Layout(nn.ParameterList([torch.zeros(shape), torch.zeros(3, 3)]))
    rng, workers = np.random.default_rng(seed), [Zeros(layout), Zeros(layout)]
    for _ in range(3):
        gradients = (rng.random((2, layout.size)) < part).astype(np.float32)
        total = gradients.sum(0)
        clear_zeros(total, [zeros.mark(each) for zeros, each in zip(workers, gradients, strict=True)])
        assert np.array_equal(total, gradients.sum(0))


@pytest.mark.parametrize("marks", [b"rubbish", zlib.compress(b"\xff"), zlib.compress(bytes(10**7))])
def test_an_upload_with_damaged_marks_is_dropped(marks):
    local = Local(Regression())
    local.round(tamper=lambda name, upload: replace(upload, zeros=marks) if name == "w1" else upload)
    assert local.last.outcomes["w1"] is Outcome.INVALID
