"""Starting weights change values, never the architecture."""

import argparse
import hashlib
import re

import pytest
import torch
from made_up import class_folders, coco_root
from safetensors.torch import save_file
from torchvision import models

from gradcode.common.errors import InputError
from gradcode.tasks.loading import load_task
from gradcode.tasks.weights import is_copy_of, load_matching


def initialized(name, **options):
    task = load_task(name, options)
    model = task.model()
    task.initialize(model)
    return model.eval()


@pytest.mark.parametrize("detector", ["ssdlite", "fasterrcnn_mobilenet", "fasterrcnn_resnet50"])
@torch.no_grad()
def test_a_classifiers_weights_become_the_backbone(tmp_path, detector):
    source = (models.resnet50() if "resnet" in detector else models.mobilenet_v3_large()).eval()
    torch.save({"model": {f"module.{k}": v for k, v in source.state_dict().items()}}, tmp_path / "start.pth")
    model = initialized("coco", root=str(coco_root(tmp_path)), model=detector, weights="start.pth")
    if detector == "ssdlite":
        pairs = [(model.backbone.features[0][13], source.features[13].block[0])]
        pairs.append((model.backbone.features[1][0][0], source.features[13].block[1]))
    elif detector == "fasterrcnn_mobilenet":
        pairs = [(model.backbone.body["16"][0], source.features[16][0])]
    else:
        pairs = [(model.backbone.body.layer4[2].conv3, source.layer4[2].conv3)]
    for ours, theirs in pairs:
        torch.testing.assert_close(list(ours.parameters()), list(theirs.parameters()), atol=0, rtol=0)
    assert any(isinstance(m, torch.nn.BatchNorm2d) for m in model.modules()) == (detector == "ssdlite")


def test_a_detectors_file_with_torchvisions_older_names_loads_whole(tmp_path):
    options = {"root": str(coco_root(tmp_path)), "model": "fasterrcnn_mobilenet", "frozen_norm": True}
    state = initialized("coco", **options).state_dict()
    older = {
        re.sub(r"(_blocks\.\d|rpn\.head\.conv)(\.0)+", r"\1", key): value for key, value in state.items()
    }
    assert {"rpn.head.conv.weight", "backbone.fpn.inner_blocks.0.bias"} <= older.keys()
    torch.save(older, tmp_path / "old.pth")
    torch.testing.assert_close(
        initialized("coco", **options, weights="old.pth").state_dict(), state, atol=0, rtol=0
    )


def test_torchvisions_download_is_used_from_its_cache_and_a_worker_needs_no_file(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    monkeypatch.setattr(
        torch.hub, "download_url_to_file", lambda *_, **__: pytest.fail("it went to the network")
    )
    source = models.detection.ssdlite320_mobilenet_v3_large(weights_backbone=None, num_classes=91)
    cached = (
        tmp_path
        / "hub/checkpoints"
        / models.get_weight("SSDLite320_MobileNet_V3_Large_Weights.COCO_V1").url.split("/")[-1]
    )
    cached.parent.mkdir(parents=True)
    torch.save(source.state_dict(), cached)
    model = initialized("coco", root=str(coco_root(tmp_path)), weights="COCO")
    torch.testing.assert_close(model.backbone.state_dict(), source.backbone.state_dict(), atol=0, rtol=0)
    workers = load_task("coco", {"root": str(tmp_path), "weights": "not/on/this/machine.pth"}).model()
    assert {k: v.shape for k, v in workers.state_dict().items()} == {
        k: v.shape for k, v in model.state_dict().items()
    }


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: save_file({"other.weight": torch.ones(1)}, path), "is not for this task.model"),
        (lambda path: torch.save({"args": argparse.Namespace()}, path), "not a file of plain tensors"),
        (lambda path: path.write_bytes(b""), "cannot be read as weights"),
        (lambda path: None, "does not exist"),
    ],
)
def test_weights_that_do_not_fit_are_refused(tmp_path, write, message):
    write(tmp_path / "start")
    with pytest.raises(InputError, match=message):
        initialized(
            "classification", root=str(class_folders(tmp_path / "data")), weights=str(tmp_path / "start")
        )


def shaped_like(build):
    """A state dict that takes no time to make and no room to save."""
    with torch.device("meta"):
        return {name: torch.zeros(()).expand(t.shape) for name, t in build().state_dict().items()}


def without(tensors, part):
    return {name: tensor for name, tensor in tensors.items() if part not in name}


@pytest.mark.parametrize(
    ("task", "options", "tensors", "cause"),
    [
        ("classification", {"model": "resnet50"}, lambda own: shaped_like(models.resnet18), "another size"),
        ("classification", {"model": "resnet50"}, lambda own: shaped_like(models.resnet101), "more layers"),
        ("classification", {}, lambda own: without(own, "3."), 'fewer layers.*"3.weight"'),
        ("classification", {}, lambda own: {f"net.{k}": v for k, v in own.items()}, 'start with "net."'),
        ("classification", {}, lambda own: own | {"0.weight": torch.ones(16, 1, 3, 3)}, "other inputs"),
        ("coco", {"model": "fasterrcnn_resnet50"}, lambda own: shaped_like(models.resnet18), "another size"),
        ("coco", {"model": "fasterrcnn_mobilenet"}, lambda own: without(own, "rpn."), 'in part.*"rpn.head'),
        ("coco", {"model": "fasterrcnn_mobilenet"}, lambda own: {"w": torch.ones(1)}, 'kind.*has "w"'),
    ],
)
def test_only_a_head_may_start_fresh(tmp_path, task, options, tensors, cause):
    root = (coco_root if task == "coco" else class_folders)(tmp_path / "data")
    task = load_task(task, {"root": str(root), "weights": str(tmp_path / "start.pth"), **options})
    torch.save(tensors(shaped_like(task.model)), tmp_path / "start.pth")
    with torch.device("meta"):
        model = task.model()
    with pytest.raises(InputError, match=rf"start\.pth.* is not for this task\.model.*{cause}"):
        task.initialize(model)


def test_one_block_too_many_is_refused_and_another_head_is_not():
    model = torch.nn.Sequential(*(torch.nn.Linear(1, 1) for _ in range(20)))
    with pytest.raises(InputError, match=r'more layers: it also has "20\.weight"'):
        load_matching(model, model.state_dict() | {"20.weight": torch.ones(1, 1)}, "the file")
    assert load_matching(model, model.state_dict() | {"masks.weight": torch.ones(1)}, "the file") == []


@pytest.mark.parametrize("kind", ["mlp", "cnn", "mobilenet_v3"])
def test_weights_for_other_classes_fill_all_but_the_last_layer(tmp_path, kind):
    options = {"root": str(class_folders(tmp_path / "data")), "model": kind, "hidden": [8]}
    *body, weight, bias = initialized("classification", **options).state_dict().items()
    head = {weight[0]: torch.ones(5, weight[1].shape[1]), bias[0]: torch.ones(5)}
    torch.save(dict(body) | head, tmp_path / "start.pth")
    state = initialized("classification", **options, weights=str(tmp_path / "start.pth")).state_dict()
    torch.testing.assert_close(without(without(state, weight[0]), bias[0]), dict(body), atol=0, rtol=0)


@torch.no_grad()
def test_coco_weights_for_resnet_50_give_torchvisions_own_outputs(tmp_path, monkeypatch):
    weights = models.get_weight("FasterRCNN_ResNet50_FPN_Weights.COCO_V1")
    state = models.detection.fasterrcnn_resnet50_fpn(weights_backbone=None).state_dict()
    state["backbone.body.bn1.running_var"].copy_(torch.logspace(-14, 0, 64))  # so that epsilon matters
    state["backbone.body.bn1.weight"].copy_(torch.logspace(-7, 0, 64))
    monkeypatch.setattr(type(weights), "get_state_dict", lambda *_, **__: state)
    image = torch.rand(1, 3, 32, 32)
    expected = models.detection.fasterrcnn_resnet50_fpn(weights=weights).eval().backbone(image)["0"]

    task = load_task(
        "coco", {"root": str(coco_root(tmp_path)), "model": "fasterrcnn_resnet50", "weights": "coco"}
    )
    masters, workers = task.model(), task.model().eval()
    task.initialize(masters)
    workers.load_state_dict(masters.state_dict())
    assert (workers.backbone(image)["0"] - expected).norm() < 1e-5 * expected.norm()


def test_a_copy_of_a_download_is_known_by_its_content_or_its_name(tmp_path, monkeypatch):
    stem = f"net-{hashlib.sha256(b'weights').hexdigest()[:8]}"
    monkeypatch.setattr(models, "get_weight", lambda name: argparse.Namespace(url=f"models/{stem}.pth"))
    files = {"renamed.pth": b"weights", f"{stem}.safetensors": b"converted", "net.pth": b"trained further"}
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    assert [is_copy_of(tmp_path / name, "any") for name in files] == [True, True, False]
