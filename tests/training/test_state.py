"""What `loss` changes in a model reaches the result as it would in one process, or stops the run."""

import copy
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from idioms import Labelled, ShapedOnUse, after_calls, task_with
from local import EXACT, Local, descend
from torch import nn
from torch.ao import quantization
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from toys import Regression

from gradcode.common.errors import InputError, Unsupported
from gradcode.rounds.state import capture, restore
from gradcode.training.weights_file import load_weights, save_weights

SGD = partial(torch.optim.SGD, lr=0.05, momentum=0.9)
THIRDS = (*EXACT, "coding.scheme=mean", "coding.partitions=3")


def assert_as_in_one_process(task, *settings, rounds=6, **options):
    local = Local(task, *(settings or THIRDS), **options)
    local.run(rounds)
    ours, alone = local.trainer.export().state_dict(), descend(task, SGD, rounds).state_dict()
    torch.testing.assert_close(ours, alone, atol=1e-5, rtol=1e-5)
    return ours


def with_buffers(**buffers):
    def amend(model):
        for name, value in buffers.items():
            model.register_buffer(name, value.clone())

    return amend


@pytest.mark.parametrize("clears", [True, False])
def test_a_backward_pass_inside_the_loss_counts_only_if_the_task_leaves_it(clears):
    def inner(model, x):
        model[0](x).square().mean().backward()
        assert model[0].weight.grad.any()  # it is there for the task to read
        if clears:
            model.zero_grad()

    assert_as_in_one_process(task_with(inner), micro_batch=10)


def test_a_hook_on_a_gradient_sees_it_unscaled():
    def clamp(model):
        model[2].bias.register_hook(lambda gradient: gradient.clamp(-1e-3, 1e-3))

    assert_as_in_one_process(task_with(model=clamp), *EXACT, "coding.partitions=1", workers=1, micro_batch=51)


@pytest.mark.parametrize(
    "follow",
    [
        lambda slow, quick: slow.lerp_(quick.detach(), 0.3),
        lambda slow, quick: slow.data.mul_(0.7).add_(quick.data, alpha=0.3),
        lambda slow, quick: setattr(slow, "data", 0.7 * slow.data + 0.3 * quick.data),
    ],
)
def test_a_frozen_moving_average_reaches_the_result(follow):
    def add_teacher(model):
        model[1].teacher = copy.deepcopy(model[0]).requires_grad_(False)

    assert_as_in_one_process(task_with(lambda m, x: follow(m[1].teacher.weight, m[0].weight), add_teacher))


def test_counts_totals_extremes_and_flags_are_merged_as_one_process_has_them():
    def observe(model, x):
        model.steps += 1
        model.seen += len(x)
        model.rare += (x[:, 2] > 3).sum()
        model.total += x.sum(0)
        model.histogram += torch.bincount(x[:, 0].abs().long(), minlength=12)
        model.highest = torch.maximum(model.highest, x.max(0).values)
        model.lowest.copy_(model.lowest.min(x.min()))
        model.met[(3 * x[:, 1]).abs().long()] = True

    whole, inf = partial(torch.zeros, dtype=torch.long), torch.tensor(torch.inf)
    buffers = with_buffers(
        steps=whole(()),
        seen=whole(()),
        rare=whole(()),
        total=torch.zeros(4),
        histogram=whole(12),
        highest=-inf.repeat(4),
        lowest=inf,
        met=torch.zeros(40, dtype=torch.bool),
    )
    state = assert_as_in_one_process(task_with(observe, buffers))
    assert (state["steps"], state["seen"]) == (6, 606)


def test_a_table_with_a_row_for_each_sample_keeps_every_workers_rows():
    x0 = Regression().x[:, 0]

    def remember(model, x):
        rows = (x[:, :1] == x0).nonzero()[:, 1]
        model.bank[rows] = 0.5 * model.bank[rows] + 0.5 * model[0](x).detach()[:, 0]

    assert_as_in_one_process(task_with(remember, with_buffers(bank=torch.zeros(101))))


def enqueue(model, x):
    model.state[(model.count + torch.arange(len(x))) % 200] = x[:, 0]
    model.count += len(x)


def running_mean(model, x):
    model.count += len(x)
    model.state += (x.mean() - model.state) * len(x) / model.count


def shift(model, x):
    model.state = torch.cat([x[:, 0], model.state])[:200]


@pytest.mark.parametrize(
    ("change", "why"), [(enqueue, "as a queue is"), (shift, "as a queue is"), (running_mean, "on a count")]
)
def test_a_buffer_that_no_rule_fits_is_refused_before_round_one(change, why):
    task = task_with(change, with_buffers(state=torch.zeros(200), count=torch.tensor(0)))
    with pytest.raises(Unsupported, match=f'"state".*{why}'):
        Local(task, workers=0)


def test_a_buffer_that_the_trial_did_not_see_change_is_named(caplog):
    task = task_with(after_calls(20, lambda model: model.late.add_(1)), with_buffers(late=torch.zeros(1)))
    Local(task).run(21)
    assert caplog.text.count('"late" did not change in the trial') == 1


def test_batch_norm_behind_a_wrapper_that_renames_keys_travels():
    task = task_with(model=lambda model: nn.Sequential(checkpoint_wrapper(nn.BatchNorm1d(4)), model))
    state = assert_as_in_one_process(task, *EXACT, "coding.partitions=1")
    assert state["0.running_mean"].abs().min() > 0.1


def test_a_checkpoint_without_the_buffers_behind_a_wrapper_still_resumes():
    task = task_with(model=lambda model: nn.Sequential(checkpoint_wrapper(nn.BatchNorm1d(4)), model))
    first, second = Local(task), Local(task)
    first.run(2)
    state = capture(first.trainer, copy=True)
    described = state.values["description"]
    described["tensors"] = [line for line in described["tensors"] if not line.startswith("buffer")]
    for name in [name for name in state.tensors if name.startswith("buffers/")]:
        del state.tensors[name]
    restore(second.trainer, state)
    assert torch.equal(second.trainer.parameters, first.trainer.parameters)


@pytest.mark.parametrize("whole_model", [False, True])
def test_modules_keep_the_modes_that_the_task_gave_them(whole_model):
    def build(model):
        net = nn.Sequential(nn.BatchNorm1d(4).eval(), nn.Dropout().eval(), model)
        return net.eval() if whole_model else net

    assert not assert_as_in_one_process(task_with(model=build))["0.running_mean"].any()


def test_a_model_that_its_library_loads_in_eval_mode_trains_in_train_mode():
    class Loaded(nn.Sequential):
        def save_pretrained(self, folder): ...

    def build(model):
        return nn.Sequential(Loaded(nn.BatchNorm1d(4)).requires_grad_(False).eval(), Loaded(model).eval())

    model = Local(task_with(model=build), workers=1).workers["w0"].setup.model
    assert (model[0].training, model[1].training, model[1][0][0].training) == (False, True, True)


def test_a_layer_that_the_loss_always_freezes_stays():
    assert_as_in_one_process(task_with(lambda model, x: model[0].requires_grad_(False)))


CHANGES = {
    '"0.weight" in place': lambda model: model[0].weight.data.mul_(0.99),
    '"0.bias" in place': lambda model: model[0].bias.detach().numpy().__imul__(-1),
    '"2.bias" in place': lambda model: setattr(model[2].bias, "data", model[2].bias + 1),
    'reshapes the parameter "0.bias"': lambda model: setattr(model[0], "bias", nn.Parameter(torch.ones(8))),
    'requires_grad of "fixed"': lambda model: model.fixed.requires_grad_(not model.fixed.requires_grad),
    '"1" or changes its train or eval mode': lambda model: model[1].train(not model[1].training),
    '"log" changes shape': lambda model: setattr(model, "log", torch.zeros(len(model.log) + 1)),
    'get_extra_state() of "2"': lambda model: setattr(model[2], "classes", (*model[2].classes, "more")),
}
LATER = {
    'frozen parameter "fixed"': lambda model: model.fixed.data.add_(1),
    'requires_grad of "0.weight"': lambda model: model[0].requires_grad_(False),
}


def with_everything(model):
    model[2] = Labelled(8, 1)
    model.fixed = nn.Parameter(torch.ones(2), requires_grad=False)
    model.register_buffer("log", torch.zeros(0))


@pytest.mark.parametrize("words", CHANGES)
def test_a_change_that_cannot_travel_is_refused_before_round_one(words):
    with pytest.raises(Unsupported) as refusal:
        Local(task_with(lambda model, x: CHANGES[words](model), with_everything), workers=0)
    assert words in str(refusal.value)


@pytest.mark.parametrize("words", CHANGES | LATER)
def test_the_same_change_stops_the_run_when_it_comes_later(words):
    local = Local(task_with(after_calls(20, (CHANGES | LATER)[words]), with_everything))
    local.run(5)
    with pytest.raises(Unsupported) as refusal:
        local.run(20)
    assert words in str(refusal.value)
    with pytest.raises(Unsupported):  # in case the work that met it was dropped
        local.round()


def test_a_clamp_that_has_not_bitten_yet_is_found_before_round_one():
    def at_the_bound(model):
        model[0].bias.data.fill_(1)

    with pytest.raises(Unsupported, match="register_step_post_hook"):
        Local(task_with(lambda model, x: model[0].bias.data.clamp_(max=1), at_the_bound), workers=0)


def test_weights_that_start_from_the_first_batch_do_so_once_for_all():
    def initialize_once(model, x):
        if not hasattr(model, "ready"):
            model.ready = True
            model[2].bias.data.fill_(x.mean() + 10)

    local = Local(task_with(initialize_once), "train.lr=1e-6")
    local.run(2)
    assert local.trainer.export()[2].bias.item() == pytest.approx(11, abs=0.4)


def test_a_buffer_made_on_first_use_and_extra_state_are_saved_and_loaded(tmp_path):
    task = ShapedOnUse()
    local = Local(task, "train.batch_size=500")
    local.run(3)
    result = local.trainer.model.end_training()
    torch.testing.assert_close(result.centre, task.x.mean(0), atol=0.3, rtol=0)
    result.classes = ("cold", "hot")
    save_weights(result, tmp_path / "model")
    load_weights(fresh := task.model(), tmp_path / "model")
    assert fresh.classes == ("cold", "hot")
    assert torch.equal(fresh.centre, result.centre) and torch.equal(fresh.weight, result.weight)


@pytest.mark.parametrize(
    ("initialize", "words"),
    [
        (lambda self, model: model[1].eval(), 'eval mode of "1"'),
        (lambda self, model: setattr(model[2], "classes", ()), "get_extra_state"),
    ],
)
def test_initialize_may_not_change_what_workers_would_not_get(initialize, words):
    with pytest.raises(InputError, match=words):
        Local(task_with(model=with_everything, initialize=initialize), workers=0)


def test_the_trial_leaves_no_trace_in_a_model_that_is_built_only_once():
    torch.manual_seed(0)
    kept = nn.Sequential(nn.BatchNorm1d(4), nn.Linear(4, 1))
    before = copy.deepcopy(kept.state_dict())
    Local(task_with(model=lambda model: kept), workers=0)
    torch.testing.assert_close(kept.state_dict(), before, atol=0, rtol=0)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
def test_quantization_aware_training_sizes_its_buffers_in_place():
    def prepare(model):
        model.qconfig = quantization.get_default_qat_qconfig("x86")
        return quantization.prepare_qat(model)

    local = Local(task_with(model=prepare), "train.lr=0.01")
    steps = local.run(30)
    assert steps[-1].loss < steps[0].loss / 2
    assert local.trainer.export()[0].weight_fake_quant.scale.shape == (8,)


class Anchored(Regression):
    """It keeps its first weights and a count on the task, and sets a buffer once."""

    anchor, steps = None, 0

    def model(self):
        model = super().model()
        model.register_buffer("scale", torch.ones(()))
        return model

    def initialize(self, model):
        model[0].weight.fill_(0.5)

    def loss(self, model, batch):
        self.steps += 1
        if self.anchor is None:
            self.anchor = model[0].weight.detach().clone()
        return super().loss(model, batch)


def test_the_trial_uses_up_no_first_step_and_names_what_the_task_keeps():
    local = Local(task := Anchored(), workers=1)
    local.round()
    assert task.steps == 1 and (task.anchor == 0.5).all()
    assert len(local.trainer.warnings) == 1 and "self.anchor, self.steps." in local.trainer.warnings[0]


def test_a_buffer_that_is_set_once_by_a_flag_on_the_task_reaches_the_result():
    class Scaled(Anchored):
        def loss(self, model, batch):
            if self.anchor is None:
                model.scale.fill_(batch[0].std())
            return super().loss(model, batch)

    assert Local(Scaled(), workers=0).trainer.export().scale.item() == pytest.approx(2, abs=0.2)


def test_a_helper_that_holds_the_model_holds_the_real_one():
    class Helped(Regression):
        def __init__(self):
            super().__init__()
            self.helper = SimpleNamespace()

        def model(self):
            self.helper.net = super().model()
            return self.helper.net

        def loss(self, model, batch):
            return super().loss(self.helper.net, batch)

    assert_as_in_one_process(Helped(), *EXACT, "coding.partitions=1", workers=1)
