"""`train` with a LightningModule and a Trainer that no other process could import."""

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from gradcode.launch import train

pytestmark = pytest.mark.slow

EXACT = {"coding.codec": "none", "coding.downlink_bits": 32, "train.batch_size": "full", "train.rounds": 10}


def test_a_lightning_module_ends_as_under_lightning(tmp_path):
    import lightning

    inputs = torch.randn(16, 3, generator=torch.Generator().manual_seed(0))

    class Sum(lightning.LightningModule):
        def __init__(self, lr):
            super().__init__()
            self.save_hyperparameters()
            self.layer = nn.Linear(3, 1, bias=False)
            nn.init.zeros_(self.layer.weight)

        def training_step(self, batch):
            return (self.layer(batch) - batch.sum(1, keepdim=True)).square().mean()

        def train_dataloader(self):
            return DataLoader(inputs, batch_size=16)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=self.hparams.lr)

    result = train(Sum, 1, EXACT | {"task.lr": 0.02}, run_dir=tmp_path / "run")
    expected = Sum(0.02)
    lightning.Trainer(max_epochs=10, logger=False, enable_checkpointing=False).fit(expected)
    assert type(result.model) is Sum and not result.model.training
    torch.testing.assert_close(result.model.state_dict(), expected.state_dict())


def test_a_function_that_returns_a_trainer_ends_as_under_the_trainer(tmp_path):
    from transformers import Trainer, TrainingArguments

    class Sum(nn.Linear):
        def forward(self, x):
            return {"loss": (super().forward(x) - x.sum(1, keepdim=True)).square().mean()}

    def build():
        torch.manual_seed(0)
        samples = [{"x": x} for x in torch.randn(16, 3)]
        arguments = TrainingArguments(
            tmp_path / "out", max_steps=10, per_device_train_batch_size=16, learning_rate=0.05, report_to=[]
        )
        return Trainer(Sum(3, 1), arguments, train_dataset=samples)

    before = torch.get_rng_state()
    result = train(build, 1, EXACT, run_dir=tmp_path / "run")
    assert torch.equal(torch.get_rng_state(), before)
    native = build()
    native.train()
    assert type(result.model) is Sum and not result.model.training
    torch.testing.assert_close(result.model.state_dict(), native.model.state_dict())
