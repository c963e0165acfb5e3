"""Starting weights change values, never the architecture."""

import argparse
import re

import pytest
import torch
from made_up import class_folders, coco_root
from safetensors.torch import save_file
from torchvision import models

from gradcode.common.errors import InputError
from gradcode.tasks.loading import load_task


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
