import gzip
import struct

import numpy as np
import pytest
import torch
from local import Local
from made_up import COLOURS, class_folders, coco_root

from gradcode.common.errors import InputError
from gradcode.tasks.loading import load_task
from gradcode.training.evaluation import evaluate


def load(root, **options):
    return load_task("classification", {"root": str(root), **options})


def idx(array):
    return bytes([0, 0, 8, array.ndim]) + struct.pack(f">{array.ndim}I", *array.shape) + array.tobytes()


IMAGES, LABELS = np.arange(20 * 12, dtype=np.uint8).reshape(20, 3, 4), np.arange(20, dtype=np.uint8) % 3


def test_an_mlp_learns_fashion_mnist(data):
    task = load(data("fashion-mnist"), model="MLP", hidden=[64], eval_samples=2000)
    assert (len(task.train), len(task.val), len(task.classes)) == (60_000, 10_000, 10)
    local = Local(task, "train.schedule=cosine", "train.lr=0.1")
    local.run(300)
    assert evaluate(task, local.trainer.export())["accuracy"] > 0.78


@pytest.mark.parametrize(
    ("pattern", "pack"),
    [
        ("train-{}-idx{}-ubyte", bytes),
        ("train-{}.idx{}-ubyte.gz", bytes),
        ("emnist-train-{}-idx{}-ubyte.gz", gzip.compress),
    ],
)
def test_idx_files_load_under_their_usual_names_packed_or_not(tmp_path, pattern, pack):
    (tmp_path / pattern.format("images", 3)).write_bytes(pack(idx(IMAGES)))
    (tmp_path / pattern.format("labels", 1)).write_bytes(pack(idx(LABELS)))
    task = load(tmp_path, val_fraction=0)
    assert (task.train.images[:, 0].numpy() == IMAGES).all()
    assert task.train.labels.tolist() == LABELS.tolist()
    assert evaluate(task, task.model()) == {}


@pytest.mark.parametrize(
    ("images", "labels", "message"),
    [
        (idx(IMAGES)[:-1], idx(LABELS), "holds 239 values, and its header says 240"),
        (gzip.compress(idx(IMAGES))[:-20], idx(LABELS), "cannot be read"),
        (b"<html>Not found</html>", idx(LABELS), "is not an IDX file"),
        (idx(IMAGES), idx(LABELS[1:]), "has 20 images, and .* has 19 labels"),
    ],
    ids=["short", "cut archive", "web page", "unequal"],
)
def test_a_broken_idx_file_is_named(tmp_path, images, labels, message):
    (tmp_path / "train-images-idx3-ubyte").write_bytes(images)
    (tmp_path / "train-labels-idx1-ubyte").write_bytes(labels)
    with pytest.raises(InputError, match=f"train-images-idx3-ubyte {message}"):
        load(tmp_path)


def test_split_folders_are_no_classes_and_a_class_may_be_called_train(tmp_path):
    class_folders(tmp_path / "kaggle/archive/seg_train")
    class_folders(tmp_path / "kaggle/archive/seg_test", count=1)
    task = load(tmp_path / "kaggle")
    assert (task.classes, len(task.val)) == (["blue", "grün", "red"], 3)
    (class_folders(tmp_path / "vehicles") / "red").rename(tmp_path / "vehicles/train")
    assert load(tmp_path / "vehicles").classes == ["blue", "grün", "train"]
    with pytest.raises(InputError, match="nor a folder of images for each class"):
        load(coco_root(tmp_path / "detection"))


def test_folders_give_classes_without_the_clutter(tmp_path):
    class_folders(tmp_path / "Train")
    class_folders(tmp_path / "valid", count=2)
    class_folders(tmp_path / "Train/__MACOSX")
    for name in (".DS_Store", "._0.png", "Thumbs.db", "photo.heic"):
        (tmp_path / "Train/red" / name).write_text("x")
    task = load(tmp_path)
    assert (task.classes, len(task.train), len(task.val)) == (["blue", "grün", "red"], 24, 6)
    assert {(tuple(image[:, 0, 0].tolist()), label) for image, label in task.val} == set(
        zip(COLOURS.values(), (2, 1, 0), strict=True)
    )
    assert [problem.cases for problem in task.findings.problems] == [[str(tmp_path / "Train/red/photo.heic")]]

    (tmp_path / "valid/red").rename(tmp_path / "valid/Red")
    with pytest.raises(InputError, match=r"validation classes that training lacks \(1\): Red"):
        load(tmp_path).findings.raise_errors()


@pytest.mark.parametrize("model", ["mlp", "cnn", "mobilenet_v3", "resnet50"])
def test_each_model_makes_a_step_under_bfloat16(tmp_path, model):
    task = load(class_folders(tmp_path), model=model, image_size=40, hidden=[8])
    assert len(task.train) + len(task.val) == 24
    local = Local(task, "train.batch_size=4", "train.lr=1e-4", workers=1)
    exact = local.workers["w0"].compute(local.plan().assignments["w0"]).loss
    local.workers["w0"].bfloat16 = True
    assert exact != local.round().loss == pytest.approx(exact, abs=0.5)
    assert torch.isfinite(local.trainer.parameters).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "vit"}, "task.model is \"vit\": should be 'mlp', 'cnn'"),
        ({"image_size": 0}, "task.image_size is 0"),
        ({"root": "absent"}, 'task.root "absent" does not exist in'),
        ({}, "neither IDX files nor a folder of images"),
    ],
)
def test_a_wrong_key_is_named(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        load_task("classification", {"root": str(tmp_path), **options})


def test_sort_orders_the_training_images_by_label(data):
    plain, ordered = (load(data("fashion-mnist"), sort=sort).train for sort in (False, True))
    assert ordered.labels.tolist() == sorted(plain.labels.tolist()) != plain.labels.tolist()
    assert (ordered.images[-6000:] == plain.images[plain.labels == 9]).all()
