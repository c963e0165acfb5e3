"""A loss that is a mean over tokens: its parts add up to the whole batch's mean."""

from functools import partial

import pytest
import torch
from idioms import CountedTokens, Tokens, task_with
from local import EXACT, Local, descend
from torch import nn
from toys import Normalised, Regression

from gradcode.common.errors import Unsupported
from gradcode.rounds.trainer import Trainer
from gradcode.training.config import Config
from gradcode.training.description import first_difference

SGD = partial(torch.optim.SGD, lr=0.05, momentum=0.9)


@pytest.mark.parametrize("micro_batch", [None, 1, 4])
@pytest.mark.parametrize("partitions", [1, 7, 61])
def test_micro_batches_and_workers_combine_to_the_whole_batchs_mean(micro_batch, partitions):
    task = CountedTokens()
    local = Local(
        task, *EXACT, "coding.scheme=mean", f"coding.partitions={partitions}", micro_batch=micro_batch
    )
    whole = task.loss(local.trainer.export(), task.dataset()[:]).item()
    assert local.run(5)[0].loss == pytest.approx(whole, rel=1e-5)
    torch.testing.assert_close(local.trainer.export().state_dict(), descend(task, SGD, 5).state_dict())


def test_a_round_with_nothing_to_count_makes_no_step():
    task = CountedTokens()
    local = Local(task, "train.weight_decay=0.1")
    before = local.trainer.parameters.clone()
    task.y.fill_(-100)
    assert local.round().loss is None
    assert torch.equal(local.trainer.parameters, before)


@pytest.mark.parametrize("count", [-1, float("nan"), torch.ones(2), "many"])
def test_a_count_that_is_no_count_is_refused(count):
    with pytest.raises(Unsupported, match=r"mean_over\(\) must return one number"):
        Local(task_with(mean_over=lambda self, batch: count), workers=0)


class Summed(Regression):
    def loss(self, model, batch):
        return super().loss(model, batch) * len(batch[0])


class WithDropout(Tokens):
    def model(self):
        return nn.Sequential(nn.Dropout(0.3), super().model())


class Miscounted(Tokens):
    def mean_over(self, batch):
        return ((batch[1] != -100).sum(1) ** 2).sum()


class Noisy(Regression):
    def collate(self, samples):
        x, y = super().collate(samples)
        return x + torch.randn_like(x), y


@pytest.mark.parametrize(
    ("task", "warns"),
    [
        *((task, True) for task in (Tokens, WithDropout, Summed, Miscounted)),
        *((task, False) for task in (CountedTokens, Regression, Normalised, Noisy)),
    ],
)
def test_the_master_warns_only_of_a_loss_that_is_evidently_not_a_mean(task, warns):
    warnings = Trainer(task(), Config(), probe=True).warnings
    assert ["mean_over()" in warning for warning in warnings] == [True] * warns


def test_a_worker_that_would_not_count_is_refused():
    theirs, ours = (Trainer(task(), Config()).description for task in (Tokens, CountedTokens))
    assert "does not use mean_over()" in first_difference(theirs, ours)
