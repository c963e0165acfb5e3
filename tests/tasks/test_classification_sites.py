import itertools
import json
import shutil
import struct

import numpy as np
import pytest
from made_up import write_image
from PIL import Image
from surveyed import Sites

from gradcode.common.errors import InputError, Shareable
from gradcode.tasks.classification import image_model_of_run
from gradcode.tasks.loading import load_task
from gradcode.training.evaluation import evaluate

SHADES = {"ant": 10, "bee": 20, "cat": 30, "dog": 40, "Cat": 50, "sea lion": 60, "Sea_Lion": 70, "catt": 80}


def folders(root, *names, count=4):
    """Each picture's shade tells its class."""
    for name, number in itertools.product(names, range(count)):
        write_image(root / name / f"secret{number}.png", Image.new("RGB", (4, 4), (SHADES[name],) * 3))
    return root


def idx(root, labels, split="train", side=3):
    """Each picture's shade is its label."""
    root.mkdir(exist_ok=True)
    labels = np.array(labels, np.uint8)
    for kind, array in (("images", labels.repeat(side**2).reshape(-1, side, side)), ("labels", labels)):
        header = bytes([0, 0, 8, array.ndim]) + struct.pack(f">{array.ndim}I", *array.shape)
        (root / f"{split}-{kind}-idx{array.ndim}-ubyte").write_bytes(header + array.tobytes())
    return root


def shades_by_class(task, part="train"):
    samples = getattr(task, part)
    return {(task.classes[samples[i][1]], int(samples[i][0].max())) for i in range(len(samples))}


def test_sites_that_lack_classes_train_the_outputs_of_pooled_training(tmp_path):
    held = [("dog",), ("cat", "ant"), ("bee", "dog")]
    shards = [folders(tmp_path / f"site{n}", *names) for n, names in enumerate(held)]
    pooled = load_task("classification", {"root": str(folders(tmp_path / "all", "ant", "bee", "cat", "dog"))})
    for order in itertools.permutations(shards):
        assert Sites("classification", order).agreed["classes"] == pooled.classes
    sites = Sites("classification", shards)
    for shard, names in zip(shards, held, strict=True):
        assert shades_by_class(sites.site(shard)) == {(name, SHADES[name]) for name in names}
    assert "secret" not in json.dumps(sites.surveys) and "site" not in json.dumps(sites.surveys)
    master = sites.master()
    assert len(master.val) == 0
    assert image_model_of_run({}, master.findings.facts).build()[-1].out_features == 4


def test_idx_labels_are_their_own_names(tmp_path):
    shards = [idx(tmp_path / "a", [0, 1] * 5), idx(tmp_path / "b", [4] * 10)]
    sites = Sites("classification", shards, model="mlp", hidden=[2])
    assert sites.agreed["classes"] == ["0", "1", "2", "3", "4"]
    assert shades_by_class(sites.site(shards[1])) == {("4", 4)}
    assert sites.master().model()[1].in_features == 9
    with pytest.raises(Shareable, match=r'class "7", which the run lacks.*cluster.min_workers'):
        sites.site(idx(tmp_path / "late", [1, 7]))
    listed = Sites("classification", shards, classes=[4, 1, 0])
    assert listed.site(shards[1]).train.labels.unique().tolist() == [0]


def test_listed_classes_mean_the_same_with_shared_data(tmp_path):
    root = str(folders(tmp_path, "ant", "cat"))
    task = load_task("classification", {"root": root, "classes": ["cat", "bee", "ant"]})
    assert task.classes == ["cat", "bee", "ant"]
    assert shades_by_class(task) == {("ant", 10), ("cat", 30)}
    with pytest.raises(InputError, match='the data has the class "ant"'):
        load_task("classification", {"root": root, "classes": ["cat", "bee"]})
    with pytest.raises(InputError, match='"cat" twice'):
        load_task("classification", {"root": root, "classes": ["cat", "ant", "cat"]})


@pytest.mark.parametrize("name", ["catt", "Cat"])
def test_an_unknown_class_is_refused_by_name(tmp_path, name):
    sites = Sites("classification", [folders(tmp_path / "a", "cat")], folders(tmp_path / "val", "cat", "dog"))
    with pytest.raises(Shareable, match=f'"{name}".*Did you mean "cat"\\?.*task.classes') as refusal:
        sites.site(folders(tmp_path / "b", name, "dog"))
    assert tmp_path.name not in str(refusal.value)


def test_two_spellings_or_one_class_in_all_are_errors(tmp_path):
    a, b = folders(tmp_path / "a", "sea lion"), folders(tmp_path / "b", "Sea_Lion")
    with pytest.raises(InputError, match='shard 1 has the class "Sea_Lion", and shard 0 has "sea lion"'):
        Sites("classification", [a, b])
    with pytest.raises(InputError, match=r'only the class "sea lion".*cluster.min_workers'):
        Sites("classification", [a])


def test_a_lone_folder_is_not_guessed_at(tmp_path):
    folders(tmp_path / "a/tumour", "ant", "bee")  # as if named after patients
    with pytest.raises(Shareable, match="one class or may hold the classes") as refusal:
        Sites("classification", [tmp_path / "a"])
    assert "ant" not in str(refusal.value)
    sites = Sites("classification", [tmp_path / "a"], classes=["healthy", "tumour"])
    assert sites.surveys["shard 0"]["classes"] == ["tumour"]
    folders(tmp_path / "b/archive/train", "ant", "bee")
    assert Sites("classification", [tmp_path / "b"]).agreed["classes"] == ["ant", "bee"]


def test_images_of_another_kind_or_size_are_refused(tmp_path):
    small, large = idx(tmp_path / "a", [0, 1]), idx(tmp_path / "b", [0, 1], side=4)
    with pytest.raises(InputError, match=r"shard 0 holds IDX files of 3×3 pixels, and shard 1 .* 4×4"):
        Sites("classification", [small, large])
    sites = Sites("classification", [small, large], idx(tmp_path / "val", [0, 1], "t10k"))
    for other, what in ((large, "IDX files of 4×4"), (folders(tmp_path / "c", "ant"), "folders of images")):
        with pytest.raises(Shareable, match=f"holds {what}.* run is on IDX files of 3×3"):
            sites.site(other)


def test_the_master_opens_no_training_file(tmp_path):
    whole = idx(idx(tmp_path / "whole", [0, 1]), [0, 1, 2], "t10k")
    for path in whole.glob("train-*"):
        path.write_bytes(b"garbage")
    master = Sites("classification", [idx(tmp_path / "a", [0, 1])], whole).master()
    assert (master.classes, len(master.val), len(master.train)) == (["0", "1", "2"], 3, 0)

    folders(tmp_path / "pictures/val", "ant", "bee")
    for path in folders(tmp_path / "pictures/train", "dog").rglob("*.png"):
        path.write_bytes(b"garbage")
    master = Sites("classification", [folders(tmp_path / "b", "bee")], tmp_path / "pictures").master()
    master.read_everything()
    assert shades_by_class(master, "val") == {("ant", 10), ("bee", 20)} and not master.findings.problems

    shutil.rmtree(tmp_path / "pictures/val")
    for root in (tmp_path / "pictures", tmp_path / "pictures/train"):
        master = Sites("classification", [folders(tmp_path / "b", "ant")], root).master()
        assert len(master.val) == 0 and "The sites evaluate instead" in str(master.findings.problems[0])


def test_a_site_holds_out_only_where_the_sites_evaluate(tmp_path):
    shard = folders(tmp_path / "a", "ant", "bee", count=15)
    site = Sites("classification", [shard], folders(tmp_path / "val", "ant", "bee")).site(shard)
    assert (len(site.train), len(site.val)) == (30, 0)
    sites = Sites("classification", [shard])
    site, copy = sites.site(shard), sites.site(shutil.copytree(shard, tmp_path / "elsewhere"))
    assert (len(site.train), len(site.val)) == (27, 3)
    assert [(p.name, n) for p, n in site.val.files] == [(p.name, n) for p, n in copy.val.files]


def test_a_site_gives_no_score_of_one_sample(tmp_path):
    folders(tmp_path / "a/train", "ant", "bee")
    folders(tmp_path / "a/val", "ant", count=1)
    assert len(Sites("classification", [tmp_path / "a"]).site(tmp_path / "a").val) == 0
    folders(tmp_path / "a/val", "bee", count=1)
    site = Sites("classification", [tmp_path / "a"]).site(tmp_path / "a")
    assert evaluate(site, site.model()).keys() == {"accuracy", "loss"}
    (tmp_path / "a/val/bee/secret0.png").write_bytes(b"garbage")
    assert evaluate(site, site.model()) == {}
