"""Reading a hook's source tells one that only reports from one that may change the training."""

import runpy

import pytest

from gradcode.tasks.adapters.effects import HookReader, uses_of

SCRIPT = """import time, torch
from torch import nn

def average(teacher, student):
    for kept, new in zip(teacher.parameters(), student.parameters()):
        kept.data = 0.9 * kept.data + 0.1 * new.data

def norm(model):
    return sum(parameter.norm() for parameter in model.parameters())

class Module(nn.Module):
    def __init__(self):
        super().__init__()
        self.net, self.teacher = nn.Linear(1, 1), nn.Linear(1, 1)
        self.losses, self.queue, self.total, self.beta = [], [], 0, 1

    def training_step(self, batch):
        loss = self.weighted(self.net(batch))
        self.losses.append(loss)
        self.total += loss
        return loss

    def weighted(self, loss):
        return loss * self.beta + len(self.queue)

    def hook(self):
        {body}
"""


def first_change(tmp_path, body):
    path = tmp_path / "script.py"
    path.write_text(SCRIPT.format(body=body.replace("\n", "\n        ")))
    module = runpy.run_path(str(path))["Module"]()
    return HookReader(module, uses_of(module, ["training_step"]).read).first_change(module, "hook")


@pytest.mark.parametrize(
    "body",
    [
        "self.log('mean', torch.stack(self.losses).mean().item())\nself.losses.clear()",
        "print(f'{self.total / 3:.2f}')\nself.total, self.losses = 0, []",
        "self.began = time.time()",
        "self.log('norm', norm(self.net))",
        "board = self.logger.experiment\nfor p in self.parameters(): board.add_histogram(1, p)",
        "self.eval()\nself.logger.log_image(self.net(torch.randn(1)))\nself.train()",
        "scores = {}\nscores['beta'] = self.weighted(1)\nself.log_dict(scores)",
    ],
)
def test_a_hook_that_only_reports_passes(tmp_path, body):
    assert first_change(tmp_path, body) is None


@pytest.mark.parametrize(
    ("body", "change"),
    [
        ("self.beta *= 2", "self.beta"),
        ("self.queue.clear()", "self.queue.clear()"),
        ("average(self.teacher, self.net)", "kept.data"),
        ("self.teacher.load_state_dict(self.net.state_dict())", "self.teacher.load_state_dict()"),
        ("self.teacher = self.net", "self.teacher"),
        ("for p in self.parameters(): p *= 0.9", "p *= 0.9"),
        ("torch.clamp(self.net.weight, 0, out=self.net.weight)", "torch.clamp()"),
        ("nn.init.zeros_(self.net.bias)", "nn.init.zeros_()"),
        ("nn.utils.vector_to_parameters(1, 2)", "nn.utils.vector_to_parameters()"),
        ("self.net.eval()", "self.net.eval()"),
        ("setattr(self, 'beta', 2)", "setattr()"),
        (
            "self.trainer.optimizers[0].param_groups[0]['lr'] = 0",
            "self.trainer.optimizers[0].param_groups[0]['lr']",
        ),
        (
            "self.trainer.train_dataloader.dataset.resample()",
            "self.trainer.train_dataloader.dataset.resample()",
        ),
        ("return -1", "return -1"),
    ],
)
def test_a_change_is_found_and_quoted(tmp_path, body, change):
    assert first_change(tmp_path, body) == change
