"""The built-in tasks and the example on another device, and under bfloat16 autocast."""

import copy
import runpy
from pathlib import Path

import pytest
import torch
from made_up import class_folders, coco_root
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from gradcode.tasks.loading import load_task
from gradcode.tasks.pooling import AdaptiveMaxPool

EXAMPLE = Path(__file__).parents[2] / "examples/own_task.py"


def built(name, folder):
    if name == "example":
        return runpy.run_path(str(EXAMPLE))["ConvDigits"]()
    if name == "digits":
        return load_task(name, {})
    if name == "text":
        (folder / "poem.txt").write_text("to be, or not to be\n" * 20)
        return load_task(name, {"root": str(folder), "context": 8})
    if name in ("mlp", "cnn"):
        return load_task("classification", {"root": str(class_folders(folder)), "model": name})
    return load_task("coco", {"root": str(coco_root(folder)), "model": name, "image_size": 64})


class LikeMps(TorchDispatchMode):
    """The meta device as a stand-in for MPS: it takes no CPU tensors, float64 or adaptive max pools."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        if any(t.is_meta for t in tensors):
            assert all(t.is_meta or not t.dim() for t in tensors), operation
            assert all(t.dtype != torch.float64 for t in tensors), operation
            assert "adaptive_max_pool" not in str(operation)
            if operation is torch.ops.aten._local_scalar_dense.default:
                return 1.0 if args[0].is_floating_point() else 1
        return operation(*args, **kwargs or {})


@pytest.mark.parametrize("name", ["example", "digits", "mlp", "cnn", "text"])
@torch.no_grad()
def test_evaluate_follows_the_models_device(tmp_path, name):
    task = built(name, tmp_path)
    model = task.model().eval()
    on_the_cpu = task.evaluate(model)
    model.to("meta")
    with LikeMps():
        assert task.evaluate(model).keys() == on_the_cpu.keys() != set()


def test_a_detector_is_given_images_on_its_device(tmp_path):
    devices = set()

    class FindsNothing(torch.nn.Linear):
        def forward(self, images):
            devices.update(image.device.type for image in images)
            return [dict.fromkeys(("boxes", "labels", "scores"), torch.empty(0)) for _ in images]

    assert built("ssdlite", tmp_path).evaluate(FindsNothing(1, 1, device="meta"))["AP"] == 0
    assert devices == {"meta"}


@pytest.mark.parametrize("sides", [(14, 14), (16, 16), (7, 7), (1, 2), (5, 23), (112, 13)])
def test_the_pool_gives_the_values_and_gradients_of_pytorchs_adaptive_pool(sides):
    x = torch.randint(4, (2, 3, *sides)).float().requires_grad_()  # with many ties
    ours, theirs = AdaptiveMaxPool(7)(x), torch.nn.AdaptiveMaxPool2d(7)(x)
    slopes = torch.randint(9, theirs.shape).float()
    assert torch.equal(ours, theirs)
    assert torch.equal(*(torch.autograd.grad(y, x, slopes)[0] for y in (ours, theirs)))


def test_the_cnn_has_the_tensors_of_saved_runs(tmp_path):
    shapes = {name: list(t.shape) for name, t in built("cnn", tmp_path).model().state_dict().items()}
    assert {name: shape for name, shape in shapes.items() if name.endswith("weight")} == {
        "0.weight": [16, 3, 3, 3],
        "3.weight": [32, 16, 3, 3],
        "7.weight": [128, 1568],
        "9.weight": [3, 128],
    }


@pytest.mark.parametrize("name", ["digits", "cnn", "text", "ssdlite"])
def test_autocast_gives_about_the_same_loss_and_leaves_the_batch_alone(tmp_path, name):
    task = built(name, tmp_path)
    model, batch = task.model(), task.collate([task.dataset()[i] for i in range(4)])
    before, exact = copy.deepcopy(batch), task.loss(model, batch)
    with torch.autocast("cpu", torch.bfloat16):
        loss = task.loss(model, batch)
    assert loss.item() == pytest.approx(exact.item(), rel=0.1)
    torch.testing.assert_close(batch, before, atol=0, rtol=0)


def test_autocast_does_not_round_a_small_box_to_nothing(tmp_path):
    task = built("fasterrcnn_mobilenet", tmp_path)
    model, boxes = task.model(), torch.tensor([[60.0, 40.0, 60.0625, 50.0]])
    assert boxes.bfloat16()[0, 0] == boxes.bfloat16()[0, 2]
    batch = [torch.randint(256, (3, 64, 64))], [{"boxes": boxes.clone(), "labels": torch.tensor([1])}]
    proposals = []
    model.roi_heads.box_roi_pool.register_forward_pre_hook(lambda _, inputs: proposals.extend(inputs[1]))
    with torch.autocast("cpu", torch.bfloat16):
        assert task.loss(model, batch).isfinite()
    assert boxes[0].tolist() in proposals[0].tolist()
    assert torch.equal(batch[1][0]["boxes"], boxes)
