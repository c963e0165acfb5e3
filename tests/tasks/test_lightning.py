"""A LightningModule as a task, against Lightning's own Trainer."""

import importlib
import os
import subprocess
import sys

import lightning as L
import pytest
import torch
import torchmetrics
from adapted import assert_same_weights, load, notes, start, train_in_order
from lightning.pytorch import callbacks
from lightning.pytorch.utilities import grad_norm
from torch import nn
from torch.nn import functional as F
from torch.optim import SGD, lr_scheduler
from torch.utils import data
from torch.utils.data import DataLoader

from gradcode.common.errors import InputError
from gradcode.tasks.loading import load_task
from gradcode.training.batch_loss import has_mean_over
from gradcode.training.evaluation import evaluate
from gradcode.training.optimizer import Optimizer

pytestmark = pytest.mark.filterwarnings("ignore")

INPUTS = torch.randn(48, 4, generator=torch.Generator().manual_seed(1))
SAMPLES = data.TensorDataset(INPUTS, INPUTS[:, :3].argmax(1))
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}


@pytest.fixture(autouse=True)
def apart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield
    os.environ.pop("PL_GLOBAL_SEED", None)
    sys.modules.pop("script", None)


class Net(L.LightningModule):
    def __init__(self, width=8, lr=0.1):
        super().__init__()
        self.save_hyperparameters()
        self.layers = nn.Sequential(nn.Linear(4, width), nn.Tanh(), nn.Linear(width, 3))
        self.f1 = torchmetrics.F1Score("multiclass", num_classes=3, average="macro")

    def forward(self, inputs):
        return self.layers(inputs.to(self.device))

    def training_step(self, batch, batch_idx):
        loss = F.cross_entropy(self(batch[0]), batch[1])
        self.log("loss", loss, on_epoch=True)
        return loss

    def validation_step(self, batch, batch_idx):
        self.f1(self(batch[0]), batch[1])
        self.log_dict({"val_loss": F.cross_entropy(self(batch[0]), batch[1]), "f1": self.f1})
        self.log("largest", batch[0].max(), reduce_fx="max")

    def configure_optimizers(self):
        return SGD(self.parameters(), self.hparams.lr, momentum=0.9)

    def train_dataloader(self):
        return DataLoader(SAMPLES, 8)

    def val_dataloader(self):
        return DataLoader(SAMPLES, 20)


def variant(**methods):
    return type("Variant", (Net,), methods)


def script(kind=Net, *loaders, **settings):
    def build():
        torch.manual_seed(3)
        checkpoints = "callbacks" in settings
        return (
            kind(),
            *loaders,
            L.Trainer(**{"max_epochs": 3, **QUIET, **settings}, enable_checkpointing=checkpoints),
        )

    return build


def assert_as_native(build):
    module, *given, trainer = build()
    trainer.fit(module, *given)
    setup = train_in_order(build)
    assert_same_weights(setup, module)
    return setup


def halving(optimizer):
    return lr_scheduler.ExponentialLR(optimizer, 0.5)


def by_step(self, optimizer):
    schedule = lr_scheduler.OneCycleLR(optimizer, 0.3, total_steps=self.trainer.estimated_stepping_batches)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


FORMS = {
    "alone": lambda self, o: o,
    "a list": lambda self, o: [o],
    "two lists": lambda self, o: (
        [o],
        [halving(o), lr_scheduler.CosineAnnealingLR(o, self.trainer.max_epochs)],
    ),
    "a dict": lambda self, o: {"optimizer": o, "lr_scheduler": halving(o)},
    "dicts": lambda self, o: ({"optimizer": o, "lr_scheduler": {"scheduler": halving(o), "frequency": 2}},),
    "by step": by_step,
    "every fourth": lambda self, o: ([o], [{"scheduler": halving(o), "interval": "step", "frequency": 4}]),
    "lazy": lambda self, o: ([o], [lr_scheduler.LambdaLR(o, lambda _: 1 / (1 + self.global_step))]),
}


def with_form(form):
    return variant(configure_optimizers=lambda self: FORMS[form](self, Net.configure_optimizers(self)))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_configure_optimizers_gives_lightnings_weights(form):
    assert_as_native(script(with_form(form)))


@pytest.mark.parametrize(
    ("form", "settings"),
    [
        ("every fourth", {"accumulate_grad_batches": 2}),
        ("by step", {"accumulate_grad_batches": 3, "gradient_clip_val": 0.1}),
        ("a dict", {"gradient_clip_val": 0.02, "gradient_clip_algorithm": "value"}),
        ("two lists", {"max_steps": 8}),
        ("by step", {"max_steps": 8, "max_epochs": None}),
        ("a dict", {"limit_train_batches": 4}),
    ],
)
def test_the_trainers_settings_give_lightnings_weights(form, settings):
    assert_as_native(script(with_form(form), **settings))


@pytest.mark.parametrize("drop_last", [False, True])
def test_a_loader_that_is_given_keeps_its_batches_and_collator(drop_last):
    def doubled(samples):
        inputs, labels = data.default_collate(samples)
        return 2 * inputs, labels

    assert_as_native(
        script(with_form("a dict"), DataLoader(SAMPLES, 10, collate_fn=doubled, drop_last=drop_last))
    )


class Split(L.LightningDataModule):
    def prepare_data(self):
        torch.save(INPUTS, "inputs.pt")

    def setup(self, stage):
        assert stage == "fit"
        self.classes, inputs = 3, torch.load("inputs.pt")
        self.train, self.val = data.random_split(data.TensorDataset(inputs, SAMPLES.tensors[1]), [32, 16])

    def train_dataloader(self):
        return DataLoader(self.train, 8)

    def val_dataloader(self):
        return DataLoader(self.val, 8)

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return batch[0] + self.trainer.training, batch[1]


class Guided(Net):
    """With what Lightning's guides put into a module."""

    def setup(self, stage):
        self.head = nn.Linear(3, self.trainer.datamodule.classes)
        self.head.bias.register_hook(lambda gradient: -gradient)
        self.apply_head = lambda values: self.head(values)
        self.steps, self.outputs = self.trainer.estimated_stepping_batches, []
        self.auroc = torchmetrics.AUROC("multiclass", num_classes=3)

    def on_fit_start(self):
        self.scale = torch.tensor(self.steps / 10, device=self.device)

    def training_step(self, batch, batch_idx):
        logits = self.apply_head(self(batch[0])) * self.scale
        loss = F.cross_entropy(logits, batch[1])
        self.outputs.append(loss.detach())
        self.auroc.update(logits.detach(), batch[1])
        if batch_idx % 2 == 0 and self.current_epoch < self.trainer.max_epochs:
            self.log("lr", self.optimizers().param_groups[0]["lr"])
        return {"loss": loss, "logits": logits}

    def on_before_optimizer_step(self, optimizer):
        self.log_dict(grad_norm(self.layers, norm_type=2))

    def on_train_epoch_end(self):
        self.log("mean", torch.stack(self.outputs).mean())
        self.outputs.clear()
        self.auroc.reset()

    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        return [optimizer], [halving(optimizer)]

    def lr_scheduler_step(self, scheduler, metric):
        if self.current_epoch:
            scheduler.step()

    def test_step(self, batch, batch_idx):
        pass


def test_a_module_with_a_datamodule_and_the_guides_hooks_gives_lightnings_weights():
    setup = assert_as_native(lambda: script(Guided, Split())())
    assert (setup.model.outputs, setup.model.auroc.preds) == ([], [])
    assert "the hooks on_train_epoch_end, on_before_optimizer_step, test_step" in notes(setup.task)
    seen = torch.stack([inputs for inputs, _ in setup.task.dataset()])
    (largest,) = INPUTS[~torch.isin(INPUTS[:, 0], seen[:, 0])].max().view(1).tolist()
    assert evaluate(setup.task, setup.model)["largest"] == largest  # of the same split, and not shifted


def test_the_older_package_works_too():
    pl = importlib.import_module("pytorch_lightning")

    class Old(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(4, 3)

        def training_step(self, batch):
            return F.cross_entropy(self.layer(batch[0]), batch[1])

        def validation_step(self, batch):
            self.log("count", float(len(batch[0])), reduce_fx="sum")

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.01)

    def build():
        torch.manual_seed(0)
        loader = DataLoader(SAMPLES, 8)
        return Old(), loader, loader, pl.Trainer(max_epochs=2, enable_checkpointing=False, **QUIET)

    setup = assert_as_native(build)
    assert evaluate(setup.task, setup.model) == {"count": 48}


def test_a_part_that_was_loaded_in_eval_mode_stays_so():
    class Loaded(nn.Sequential):
        save_pretrained = None

    class Tuned(Net):
        def __init__(self):
            super().__init__()
            self.layers = Loaded(nn.Dropout(0.5), self.layers).eval()

    assert_as_native(script(Tuned))


def test_a_module_may_say_what_its_loss_is_a_mean_over():
    weights = torch.tensor([1.0, 5.0, 0.2])
    weighted = variant(
        training_step=lambda self, batch: F.cross_entropy(self(batch[0]), batch[1], weights),
        mean_over=lambda self, batch: weights[batch[1]].sum(),
    )
    assert_as_native(script(weighted))
    assert not has_mean_over(load(Net)[0])


def test_a_step_may_count_in_a_buffer():
    class Ramping(Net):
        def __init__(self):
            super().__init__()
            self.register_buffer("steps", torch.zeros(()))

        def training_step(self, batch, batch_idx):
            self.steps += 1
            self.last = super().training_step(batch, batch_idx)
            return self.last * self.steps.clone()

    assert start(Ramping)[0].model.steps == 0


def test_scores_are_lightnings_each_time():
    class Scored(Net):
        def on_validation_epoch_start(self):
            self.sizes = []

        def validation_step(self, batch, batch_idx):
            super().validation_step(batch, batch_idx)
            self.sizes.append(len(batch[0]))

        def on_validation_epoch_end(self):
            self.log("last", float(self.sizes[-1]))

    setup, native = start(Scored)[0], Scored()
    native.load_state_dict(setup.model.state_dict())
    (expected,) = L.Trainer(**QUIET).validate(native, verbose=False)
    assert expected["val_loss"] == pytest.approx(F.cross_entropy(native(INPUTS), SAMPLES.tensors[1]).item())
    assert [evaluate(setup.task, setup.model) for _ in range(2)] == [expected, expected]
    assert os.listdir() == []


def test_settings_come_from_the_script_and_explicit_keys_win():
    def build():
        L.seed_everything(7)
        watching = [callbacks.EarlyStopping("f1", mode="max", patience=4), callbacks.LearningRateMonitor()]
        hardware = {"accelerator": "gpu", "devices": 2, "strategy": "ddp", "precision": "16-mixed"}
        return Net(), L.Trainer(max_epochs=5, gradient_clip_val=2, callbacks=watching, **hardware)

    task, config = load(build)
    expected = {"rounds": 15, "batch_size": 16, "clip": 2, "eval_every": 3, "seed": 7}
    assert config.train.model_dump(exclude_unset=True) == expected | {"keep_best": "max:f1", "patience": 4}
    assert "accelerator, strategy, precision (" in notes(task)
    assert notes(task).endswith("the callbacks LearningRateMonitor")
    train = load(build, "train.batch_size=12", "train.clip=off")[1].train
    assert (train.rounds, train.eval_every, train.clip) == (20, 4, None)
    assert load(build, "train.epochs=2")[1].train.rounds == 6


def test_the_schedule_follows_the_runs_length_and_a_resume():
    setup, config, optimizer = start(with_form("two lists"), "train.epochs=4", "train.batch_size=16")
    for _ in range(6):
        optimizer.end_round()
    resumed = Optimizer(setup, config.train)
    resumed.restore(optimizer.state(), rounds_done=6)
    assert resumed.parts[0].param_groups[0]["lr"] == pytest.approx(
        0.1 * 0.25 * 0.5
    )  # halfway down the cosine


def test_keys_go_to_the_class_and_the_seed_decides_its_weights():
    def weights(*settings):
        return start(Net, "task.width=5", *settings)[0].model.layers[0].weight

    assert weights().shape == (5, 4)
    assert torch.equal(weights(), weights())
    assert not torch.equal(weights(), weights("train.seed=1"))
    with pytest.raises(InputError, match=r'unknown key "task.widht".*"width"'):
        load(Net, "task.widht=5")
    with pytest.raises(InputError, match=r'needs the key "task.size"'):
        load(lambda size: Net(size))


def test_an_instance_is_copied_and_left_as_it_was():
    module = Net()
    before = module.layers[0].weight.clone()
    train_in_order(module, "train.rounds=2")
    assert torch.equal(module.layers[0].weight, before)


def test_samplers_choose_the_samples():
    def samples(sampler):
        return load(script(Net, DataLoader(range(48), 8, sampler=sampler)))[0].dataset()

    assert list(samples(data.SubsetRandomSampler([5, 3, 9]))) == [5, 3, 9]
    weighted = samples(data.WeightedRandomSampler([3, 0, 1] + [0] * 45, 2000))
    torch.manual_seed(0)
    drawn = [weighted[index] for index in range(len(weighted))]
    assert (set(drawn), drawn.count(0)) == ({0, 2}, pytest.approx(1500, abs=80))


def test_the_export_opens_in_lightning(tmp_path):
    setup = train_in_order(Net, "task.width=5", "train.rounds=3")
    setup.task.export(setup.model, tmp_path / "out", merge=False)
    assert torch.equal(Net.load_from_checkpoint(tmp_path / "out/model.ckpt")(INPUTS), setup.model(INPUTS))


def scaled_by(factor):
    def training_step(self, batch, batch_idx):
        return Net.training_step(self, batch, batch_idx) * factor(self, batch_idx)

    return variant(training_step=training_step)


class Counting(Net):
    def __init__(self):
        super().__init__()
        self.calls = 0

    def training_step(self, batch, batch_idx):
        self.calls += 1
        return super().training_step(batch, batch_idx) * min(1, self.calls / 10)


class Remembering(Net):
    previous = None

    def training_step(self, batch, batch_idx):
        inputs, self.previous = batch[0] if self.previous is None else self.previous, batch[0]
        return super().training_step((inputs, batch[1]), batch_idx)


class Curriculum(Split):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        return batch[0] * (1 + self.trainer.current_epoch), batch[1]


class CollatingByEpoch(Split):
    def train_dataloader(self):
        return DataLoader(
            self.train, 8, collate_fn=lambda s: data.default_collate(s[self.trainer.current_epoch :])
        )


class Unfreezing(Net):
    def on_train_epoch_start(self):
        if self.current_epoch == 50:
            self.thaw()

    def thaw(self):
        for parameter in self.parameters():
            parameter.requires_grad = True


class Annealing(Net):
    beta = 0.0

    def training_step(self, batch, batch_idx):
        return super().training_step(batch, batch_idx) * self.beta

    def on_train_epoch_end(self):
        self.beta += 0.1


class Tuning(Annealing):
    def on_train_epoch_end(self):
        pass

    def on_validation_epoch_end(self):
        self.beta = 0.5


class WarmingUp(Net):
    def training_step(self, batch, batch_idx):
        self.optimizers().param_groups[0]["lr"] = 0.001
        return super().training_step(batch, batch_idx)


class Clamping(L.Callback):
    def on_train_batch_end(self, trainer, pl_module, outputs, batch, batch_idx):
        pl_module.layers[0].weight.data.clamp_(-1, 1)


class Stream(data.IterableDataset):
    def __iter__(self):
        return iter(SAMPLES)


def plateau(self):
    optimizer = Net.configure_optimizers(self)
    return {
        "optimizer": optimizer,
        "lr_scheduler": lr_scheduler.ReduceLROnPlateau(optimizer),
        "monitor": "f1",
    }


REFUSED = {
    "manual optimization": variant(automatic_optimization=False),
    "ReduceLROnPlateau": variant(configure_optimizers=plateau),
    "the hook optimizer_step": variant(optimizer_step=lambda *_: None),
    "the hook backward": variant(backward=lambda *_: None),
    "when current_epoch is 2": script(scaled_by(lambda self, _: 1 + (self.current_epoch > 1))),
    "when global_step is 17": script(scaled_by(lambda self, _: 1 + self.trainer.global_step)),
    "when batch_idx is 5": script(scaled_by(lambda _, index: 1 + index % 2)),
    "when self.calls is": Counting,
    "changes the next batch's result": Remembering,
    "when current_epoch is 1": script(Net, Curriculum(), max_epochs=2),
    "the collator reads current_epoch": script(Net, CollatingByEpoch()),
    "on_train_epoch_start, .* `parameter.requires_grad`": Unfreezing,
    "on_train_epoch_end, .* `self.beta`": Annealing,
    "on_validation_epoch_end sets self.beta": Tuning,
    "changes the optimizer's settings": WarmingUp,
    "uses trainer.should_stop": variant(on_validation_end=lambda self: self.trainer.should_stop),
    "returned no loss": variant(training_step=lambda self, batch: None),
    r"Clamping, whose on_train_batch_end .*clamp_\(\)": script(callbacks=[Clamping()]),
    "StochasticWeightAveraging": script(callbacks=[callbacks.StochasticWeightAveraging(0.1)]),
    "min_delta .* set train.patience": script(callbacks=[callbacks.EarlyStopping("f1", min_delta=0.1)]),
    "several scores": script(
        callbacks=[callbacks.EarlyStopping("f1"), callbacks.ModelCheckpoint(monitor="a")]
    ),
    "max_time": script(max_time="00:01:00:00"),
    "64-true": script(precision="64-true"),
    "reload_dataloaders": script(reload_dataloaders_every_n_epochs=1),
    "IterableDataset": script(Net, DataLoader(Stream())),
    "the training data is a dict": script(Net, {"a": DataLoader(SAMPLES)}),
    "without replacement": script(
        Net, DataLoader(SAMPLES, sampler=data.WeightedRandomSampler([1] * 48, 8, replacement=False))
    ),
    r"no train_dataloader\(\), .* return Variant\(\), ": variant(
        train_dataloader=L.LightningModule.train_dataloader
    ),
    r"calls Trainer.fit\(\) itself \(test_lightning.py, line": lambda: L.Trainer().fit(Net()),
    "function returned Linear": lambda: nn.Linear(1, 1),
    "has no subclass": subprocess.run,
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_would_give_another_model_is_refused_by_name(message):
    with pytest.raises(InputError, match=message):
        start(REFUSED[message])


SCRIPT = """import lightning as L, torch
{seed}
class Net(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(1, 1)
    def training_step(self, batch): ...
    def configure_optimizers(self): ...
def build():
    return Net(), torch.utils.data.DataLoader(torch.utils.data.random_split(range(99), [9, 90])[0])
{last}
"""


@pytest.mark.parametrize("seed", ["", "torch.rand(1)", "torch.manual_seed(5)"])
def test_a_random_split_is_the_same_everywhere(tmp_path, seed):
    (tmp_path / "script.py").write_text(SCRIPT.format(seed=seed, last=""))
    splits = []
    for machine in range(3):
        torch.manual_seed(machine)
        if machine < 2:
            sys.modules.pop("script", None)
        splits.append(list(load_task("script:build", {}).dataset()))
    assert splits[0] == splits[1] == splits[2]
    if "manual_seed" in seed:
        del sys.modules["script"]
        assert list(importlib.import_module("script").build()[1].dataset) == splits[0]


@pytest.mark.slow
def test_a_script_that_trains_on_import_is_stopped(tmp_path, cluster):
    (tmp_path / "script.py").write_text(SCRIPT.format(seed="", last="L.Trainer(devices=8).fit(*build())"))
    check = cluster.run("gc-master", "check", "--set", "task.name=script:Net")
    assert check.wait() == 2
    assert "calls Trainer.fit() itself (script.py, line 11)" in check.log


@pytest.mark.slow
def test_no_library_is_imported_for_a_plain_task():
    code = (
        "import sys; from gradcode.tasks.loading import load_task; load_task('toys:Regression', {}); "
        "assert not {'lightning', 'pytorch_lightning', 'transformers', 'torchmetrics'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", code], cwd=os.path.dirname(os.path.dirname(__file__)), check=True)
