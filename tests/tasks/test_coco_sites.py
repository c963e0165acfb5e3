import itertools
import json
import random

import pytest
from made_up import COLOURS, NAMES, coco_root, squares, write_json
from surveyed import Sites

from gradcode.common.errors import InputError, Shareable
from gradcode.tasks.coco.categories import agree_on_classes
from gradcode.tasks.loading import load_task
from gradcode.training.evaluation import evaluate

COLOUR_OF = {NAMES[key]: colour for key, colour in COLOURS.items()}
IDS = {name: key for key, name in NAMES.items()}


def shard(root, ids=IDS, split="train", count=6, rename=None, unused=()):
    """Only the pictures of the classes in `ids`, which numbers them."""
    content = squares(root / split, count)
    boxes = [box for box in content["annotations"] if NAMES[box["category_id"]] in ids]
    content["images"] = [content["images"][box["image_id"]] for box in boxes]
    content["annotations"] = [{**box, "category_id": ids[NAMES[box["category_id"]]]} for box in boxes]
    names = {(rename or {}).get(name, name): key for name, key in ids.items()} | dict(unused)
    content["categories"] = [{"id": key, "name": name} for name, key in names.items()]
    write_json(root / split / "_annotations.coco.json", content)
    return root


def colours_by_class(task, part="train"):
    found = set()
    for image, target in (getattr(task, part)[i] for i in range(len(getattr(task, part)))):
        left, top = target["boxes"][0, :2].int() + 2
        name = task.findings.facts["classes"][target["labels"][0] - 1]
        found.add((name, tuple(image[:, top, left].tolist())))
    return found


def test_a_site_with_other_ids_and_fewer_classes_trains_the_right_outputs(tmp_path):
    shards = [shard(tmp_path / "a"), shard(tmp_path / "b", {"blue": 0, "red": 7})]
    pooled = load_task("coco", {"root": str(shards[0])}).findings.facts
    for order in itertools.permutations(shards):
        sites = Sites("coco", order, val_fraction=0)
        facts = sites.master().findings.facts
        assert all(facts[key] == pooled[key] for key in ("classes", "category_ids", "detector"))
    assert colours_by_class(sites.site(shards[1])) == {(name, COLOUR_OF[name]) for name in ("red", "blue")}
    assert ".png" not in json.dumps(sites.surveys) and tmp_path.name not in json.dumps(sites.surveys)


@pytest.mark.parametrize("seed", range(30))
def test_the_union_has_every_class_once_under_its_own_id_whoever_came_first(seed):
    rng = random.Random(seed)
    true_ids, renumbered = dict(zip("abcdef", rng.sample(range(50), 6), strict=True)), seed % 2
    files = []
    for _ in range(3):
        names = rng.sample(sorted(true_ids), rng.randint(1, 6))
        files.append([[name, n if renumbered else true_ids[name]] for n, name in enumerate(names)])
    surveys = [{"categories": file, "classes": [name for name, _ in file]} for file in files]
    first, *others = (
        agree_on_classes({}, [], dict(zip("xyz", order, strict=True)))
        for order in itertools.permutations(surveys)
    )
    present = {name for file in files for name, _ in file}
    assert all(other == first for other in others)
    assert sorted(first["classes"]) == sorted(present) and len(set(first["category_ids"])) == len(present)
    if not renumbered:
        assert first["classes"] == sorted(present, key=true_ids.get)
        assert first["category_ids"] == [true_ids[name] for name in first["classes"]]


def test_only_an_unknown_category_with_a_box_stops_a_site(tmp_path):
    sites = Sites("coco", [shard(tmp_path / "a")], shard(tmp_path / "master", split="valid"))
    site = sites.site(shard(tmp_path / "b", {"red": 1}, unused={"dust": 2}))
    assert colours_by_class(site) == {("red", COLOUR_OF["red"])} and len(site.val) == 0
    with pytest.raises(Shareable, match=r'"Blue", which the run lacks. Did you mean "blue"'):
        sites.site(shard(tmp_path / "c", rename={"blue": "Blue"}))
    with pytest.raises(InputError, match='has the class "Blue", and shard 0 has "blue"'):
        Sites("coco", [tmp_path / "a", tmp_path / "c"])
    unused = shard(tmp_path / "d", {"red": 0}, unused={"Blue": 2})
    assert Sites("coco", [tmp_path / "a", unused]).agreed["classes"] == ["red", "grün", "blue"]


def test_listed_classes_keep_the_files_ids_with_shared_data(tmp_path):
    options = {"root": str(coco_root(tmp_path)), "classes": ["blue", "pink", "red", "grün"]}
    task = load_task("coco", options)
    assert task.findings.facts["category_ids"] == [90, 91, 0, 7]
    assert colours_by_class(task) == colours_by_class(task, "val") == set(COLOUR_OF.items())


def test_the_master_opens_no_training_file(tmp_path):
    shards, whole = [shard(tmp_path / "a", {"red": 5})], coco_root(tmp_path / "whole")
    for path in [whole / "annotations/instances_train2017.json", *(whole / "train2017").iterdir()]:
        path.write_bytes(b"garbage")
    alone = shard(tmp_path / "alone", split="pictures")
    for root in (whole, whole / "annotations/instances_val2017.json", alone):
        master = Sites("coco", shards, root).master()
        master.read_everything()
        assert colours_by_class(master, "val") == set(COLOUR_OF.items())
        assert master.findings.facts["category_ids"] == [0, 7, 90]
        assert not any(problem.fatal for problem in master.findings.problems)
    (whole / "annotations/instances_val2017.json").unlink()
    assert len(Sites("coco", shards, whole).master().val) == 0
    with pytest.raises(InputError, match="several JSON files, and none is named for validation"):
        Sites("coco", shards, shard(alone, split="more"))


def test_named_files_are_looked_for_in_the_shard_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(shard(tmp_path / "here", split="mine"))
    keys = {"train_annotations": "mine/_annotations.coco.json", "val_annotations": "only/the/masters.json"}
    sites = Sites("coco", [shard(tmp_path / "a", split="mine")], **keys)
    with pytest.raises(Shareable, match="train_annotations names nothing in this shard"):
        sites.site(shard(tmp_path / "b"))


def test_a_site_scores_two_images_or_none(tmp_path):
    site = Sites("coco", [shard(tmp_path / "a")], eval_samples=1).site(tmp_path / "a")
    assert (len(site.train), len(site.val)) == (4, 2)
    assert evaluate(site, site.model()) == {}
    assert len(Sites("coco", [shard(tmp_path / "a", split="valid", count=1)]).site(tmp_path / "a").val) == 0
