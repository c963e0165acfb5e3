"""COCO files as tools really write them."""

import json
import unicodedata

import numpy as np
import pytest
import torch
from made_up import COLOURS, NAMES, coco_root, squares, write_image, write_json
from PIL import Image

from gradcode.common.errors import InputError
from gradcode.tasks.coco.scoring import score
from gradcode.tasks.data import Unreadable
from gradcode.tasks.images import open_rgb
from gradcode.tasks.loading import load_task


def load(root, **options):
    return load_task("coco", {"root": str(root), **options})


def problems(task):
    return "\n".join(map(str, task.findings.problems))


def meaning(task):
    samples = [
        sample for split in (task.train, task.val) for sample in map(split.__getitem__, range(len(split)))
    ]
    facts = {key: value for key, value in task.findings.facts.items() if not key.endswith("_from")}
    return facts, [(int(i.sum()), t["boxes"].tolist(), t["labels"].tolist()) for i, t in samples]


def assert_boxes_hold_their_colour(task, samples):
    for image, target in samples:
        for (left, top, right, bottom), label in zip(
            target["boxes"].int().tolist(), target["labels"], strict=True
        ):
            colour = torch.tensor(COLOURS[task.findings.facts["category_ids"][label - 1]])[:, None, None]
            assert (image[:, top:bottom, left:right] == colour).all()
            assert image.any(0).sum() == (right - left) * (bottom - top)


def perfect(task, annotations):
    """Detections copied from the JSON file itself, not from what the task made of it."""
    content = json.loads(annotations.read_text())
    names = {category["id"]: category["name"] for category in content["categories"]}
    detections = {}
    for index, image in enumerate(content["images"]):
        own = [a for a in content["annotations"] if a["image_id"] == image["id"] and not a.get("iscrowd")]
        own = [a for a in own if min(a["bbox"][2:]) > 0]
        boxes = torch.tensor([a["bbox"] for a in own], dtype=torch.float64).reshape(-1, 4)
        detections[index] = {
            "boxes": torch.cat([boxes[:, :2], boxes[:, :2] + boxes[:, 2:]], dim=1),
            "labels": torch.tensor(
                [task.findings.facts["classes"].index(names[a["category_id"]]) + 1 for a in own]
            ),
            "scores": torch.ones(len(own)),
        }
    return detections


@pytest.mark.parametrize(
    ("name", "annotations", "samples", "boxes", "classes"),
    [
        ("coco-mini", "annotations/instances_val2017.json", 68, None, 80),
        ("roboflow-rbc", "valid/_annotations.coco.json", 210, 4947, 2),
        ("bccd", "annotations/instances_val.json", 205, 2804, 3),
    ],
)
def test_real_data_loads_from_its_root_and_perfect_predictions_score_1(
    data, name, annotations, samples, boxes, classes
):
    task = load(data(name))
    facts = task.findings.facts
    assert (len(task.train), len(facts["classes"])) == (samples, classes)
    assert facts["boxes"] == (boxes or 661 - facts["crowd_boxes"])
    scores = score(task.val.split, perfect(task, data(name) / annotations))
    assert scores["AP"] == scores["AP50"] == 1


def test_scores_are_those_of_pycocotools_on_the_original_file(data):
    from pycocotools.coco import COCO
    from pycocotools.cocoeval import COCOeval

    task, path = load(data("coco-mini")), data("coco-mini") / "annotations/instances_val2017.json"
    detections, generator, results = perfect(task, path), torch.Generator().manual_seed(0), []
    truth = COCO(path)
    for index, found in detections.items():
        found["boxes"] += 6 * torch.rand(len(found["boxes"]), 1, generator=generator)
        found["scores"] = torch.rand(len(found["boxes"]), generator=generator)
        for (x, y, r, b), label, value in zip(
            *(found[k].tolist() for k in ("boxes", "labels", "scores")), strict=True
        ):
            ids = {
                "image_id": truth.dataset["images"][index]["id"],
                "category_id": task.classes[label - 1].id,
            }
            results.append({**ids, "bbox": [x, y, r - x, b - y], "score": value})
    reference = COCOeval(truth, truth.loadRes(results), "bbox")
    reference.evaluate(), reference.accumulate(), reference.summarize()
    assert list(score(task.val.split, detections).values()) == pytest.approx(reference.stats[:6], abs=1e-5)
    assert 0.3 < reference.stats[0] < 0.9


def test_nothing_detected_scores_0_and_an_absent_size_is_not_applicable(tmp_path):
    nothing = {"boxes": torch.empty(0, 4), "labels": torch.empty(0), "scores": torch.empty(0)}
    scores = score(load(coco_root(tmp_path)).val.split, dict.fromkeys(range(6), nothing))
    assert (scores["AP"], scores["AP_small"], scores["AP_large"]) == (0, 0, None)


def test_ids_with_gaps_map_to_labels_and_back(tmp_path):
    task = load(coco_root(tmp_path))
    assert (task.findings.facts["category_ids"], task.findings.facts["classes"]) == (
        [0, 7, 90],
        list(NAMES.values()),
    )
    assert_boxes_hold_their_colour(task, map(task.train.__getitem__, range(6)))
    assert not task.findings.problems


@pytest.mark.parametrize("augment", ["flip", "crop"])
def test_augmentation_moves_boxes_with_the_picture(tmp_path, augment):
    task = load(coco_root(tmp_path), augment=augment)
    samples = [task.train.draw(1, np.random.default_rng(seed)) for seed in range(60)]
    assert_boxes_hold_their_colour(task, samples)
    variety = len({str(target["boxes"]) for _, target in samples})
    assert variety == 2 if augment == "flip" else variety > 15


def each(key, change):
    return lambda content: [change(item) for item in content[key]]


def as_strings(content):
    for item in (*content["images"], *content["annotations"]):
        item.update({key: str(value) for key, value in item.items() if isinstance(value, int)})
    each("annotations", lambda a: a.update(bbox=list(map(str, a["bbox"]))))(content)


def with_words_as_ids(content):
    each("images", lambda image: image.update(id=f"photo-{image['id']}"))(content)
    each("annotations", lambda a: a.update(image_id=f"photo-{a['image_id']}", id="same"))(content)


def with_parent(content):
    each("categories", lambda category: category.update(supercategory="colours"))(content)
    content["categories"].insert(0, {"id": -1, "name": "colours", "supercategory": "none"})


def renamed(change):
    return each("images", lambda image: image.update(file_name=change(image["file_name"])))


LOOSE = {
    "no info or licences": lambda content: [content.pop(key) for key in ("info", "licenses")],
    "bare annotations": each(
        "annotations", lambda a: [a.pop(key) for key in ("id", "area", "iscrowd", "segmentation")]
    ),
    "nulls": each("annotations", lambda a: a.update(area=None, iscrowd=None, segmentation=None)),
    "false and floats": each(
        "annotations", lambda a: a.update(iscrowd=False, image_id=float(a["image_id"]), area=0)
    ),
    "outlines without boxes": each("annotations", lambda a: a.update(bbox=[])),
    "no sizes": each("images", lambda image: [image.pop("width"), image.update(height=0)]),
    "numbers as strings": as_strings,
    "words as ids": with_words_as_ids,
    "an unused parent": with_parent,
    "another order": lambda content: [content[key].reverse() for key in ("annotations", "categories")],
    "backslashes": renamed(lambda name: f".\\{name}"),
    "macOS's accents": renamed(lambda name: unicodedata.normalize("NFD", name)),
    "capitals and escapes": renamed(lambda name: name.upper().replace(" ", "%20")),
    "another machine's paths": renamed(lambda name: f"C:\\Users\\me\\{name}"),
}


@pytest.mark.parametrize("how", [*LOOSE, "utf-8-sig", "utf-16"])
def test_a_loose_file_means_the_same_as_a_clean_one(tmp_path, how):
    loose = (
        coco_root(tmp_path / "loose", LOOSE[how])
        if how in LOOSE
        else coco_root(tmp_path / "loose", encoding=how)
    )
    task = load(loose)
    task.findings.raise_errors()
    assert meaning(task) == meaning(load(coco_root(tmp_path / "clean")))


@pytest.mark.parametrize(
    "splits",
    [
        [("train/_annotations.coco.json", "train", ""), ("valid/_annotations.coco.json", "valid", "")],
        [
            ("annotations/instances_Train.json", "images/Train", ""),
            ("annotations/instances_Validation.json", "images/Validation", ""),
        ],
        [("train.json", "images/train", ""), ("val.json", "images/val", "")],
        [("annotations/instances_default.json", "images", "")],
        [("annotations/instances_default.json", "images/default", "")],
        [("result.json", "images", "images/")],
        [("result.json", "images", "../../label-studio/media/upload/3/")],
    ],
    ids=["roboflow", "cvat-splits", "flat", "cvat", "cvat-default", "label-studio", "label-studio-paths"],
)
def test_the_root_alone_is_enough(tmp_path, splits):
    for seed, (annotations, folder, prefix) in enumerate(splits):
        write_json(tmp_path / annotations, squares(tmp_path / folder, 10, prefix, seed))
    write_json(tmp_path / "annotations/captions_train2017.json", {})
    task = load(tmp_path)
    task.findings.raise_errors()
    assert (len(task.train), len(task.val)) == ((10, 10) if len(splits) == 2 else (9, 1))
    assert task.findings.facts["boxes"] == len(task.train)
    assert_boxes_hold_their_colour(task, [task.train[0], task.val[0]])


def labels_only(content):
    labels = [{key: a[key] for key in ("id", "image_id", "category_id")} for a in content["annotations"]]
    return {**content, "annotations": labels}


def keypoints_only(content):
    return {**content, "annotations": [{**content["annotations"][0], "keypoints": [9, 9, 2]}]}


@pytest.mark.parametrize(
    ("boxes", "others"),
    [
        ("instances", {"labels": labels_only, "person_keypoints": keypoints_only}),
        ("instances", {"keypoints": keypoints_only, "counts": lambda content: [1, 2]}),
        ("labels", {"tags": labels_only}),
    ],
)
def test_files_of_other_annotations_do_not_make_a_folder_ambiguous(tmp_path, boxes, others):
    for seed, split in enumerate(("train", "val")):
        content = squares(tmp_path / "images" / split, seed=seed)
        write_json(tmp_path / f"annotations/{boxes}_{split}.json", content)
    alone = meaning(load(tmp_path))
    write_json(tmp_path / "dataset_meta.json", {"labels": list(NAMES.values())})
    for split in ("train", "val"):
        for kind, change in others.items():
            write_json(tmp_path / f"annotations/{kind}_{split}.json", change(content))
    task = load(tmp_path)
    assert (meaning(task), problems(task)) == (alone, "")


def test_two_files_with_boxes_stay_ambiguous(tmp_path):
    content = squares(tmp_path / "images/train")
    write_json(tmp_path / "annotations/instances_train.json", content)
    write_json(tmp_path / "annotations/labels_train.json", content)
    write_json(tmp_path / "annotations/tags_train.json", labels_only(content))
    with pytest.raises(InputError, match=r"files \(\S*instances_train.json, \S*labels_train.json\)"):
        load(tmp_path)


@pytest.mark.parametrize("name", ["instances_train.json", "train.json"])
def test_damaged_json_is_refused_with_its_place_and_no_other_file_stands_in(tmp_path, name):
    content = squares(tmp_path / "images/train")
    write_json(tmp_path / "keypoints_train.json", keypoints_only(content))
    lines = json.dumps(content, indent=2).splitlines()
    lines[20] = "    ?" + lines[20]
    (tmp_path / name).write_text("\n".join(lines))
    with pytest.raises(InputError, match=rf"/{name}: not valid JSON: [^.]*line 21,? column 5[^.]*\.$"):
        load(tmp_path)


def test_explicit_paths_serve_for_any_other_layout(tmp_path):
    write_json(tmp_path / "a/x.json", squares(tmp_path / "p/q"))
    write_json(tmp_path / "a/y.json", squares(tmp_path / "r", count=4, seed=1))
    with pytest.raises(InputError, match=r"several annotation files .* task\.train_annotations"):
        load(tmp_path)
    task = load(
        tmp_path,
        train_annotations="a/x.json",
        train_images="p\\q",
        val_annotations="a/y.json",
        val_images="r",
    )
    assert (len(task.train), len(task.val)) == (6, 4)


def test_splits_that_number_their_categories_differently_are_matched_by_name_and_reported(tmp_path):
    clean = meaning(load(coco_root(tmp_path)))
    path = tmp_path / "annotations/instances_val2017.json"
    content, swap = json.loads(path.read_text()), {0: 7, 7: 0, 90: 90}
    each("categories", lambda category: category.update(id=swap[category["id"]]))(content)
    each("annotations", lambda a: a.update(category_id=swap[a["category_id"]]))(content)
    content["categories"].append({"id": 5, "name": "pink"})
    write_json(path, content)
    task = load(tmp_path)
    assert meaning(task) == clean
    assert '"red" is 7 here' in problems(task)
    assert 'that training lacks, left out of the scores (1): "pink"' in problems(task)


def test_missing_images_and_paths_that_leave_the_root_are_listed(tmp_path):
    write_image(tmp_path / "secret.png", Image.new("RGB", (64, 48)))
    root = coco_root(
        tmp_path / "data", lambda content: content["images"][0].update(file_name="../../secret.png")
    )
    (root / "train2017/é 1.png").unlink()
    with pytest.raises(InputError, match=r"paths that leave .*secret\.png.*images missing .*é 1\.png"):
        load(root).findings.raise_errors()
    task = load(root, skip_missing=True)
    task.findings.raise_errors()
    assert (len(task.train), task.findings.facts["boxes"]) == (4, 4)


def test_an_image_is_not_taken_for_its_namesake(tmp_path):
    content = squares(tmp_path / "images/cam2", prefix="cam1/")
    write_json(tmp_path / "result.json", content)
    with pytest.raises(InputError, match="images missing"):
        load(tmp_path).findings.raise_errors()
    write_json(tmp_path / "b/train.json", squares(tmp_path / "b/images"))
    write_json(tmp_path / "b/eval.json", squares(tmp_path / "b/elsewhere", seed=1))
    assert "images in both training and validation (6)" in problems(load(tmp_path / "b"))


def test_a_box_that_cvat_rotated_becomes_the_box_around_it(tmp_path):
    turn = each("annotations", lambda a: a.update(bbox=[20, 20, 20, 10], attributes={"rotation": 90.0}))
    assert load(coco_root(tmp_path, turn)).train[0][1]["boxes"].tolist() == [[25, 15, 35, 35]]


def test_an_unlabelled_test_split_does_not_serve_for_validation(tmp_path):
    write_json(tmp_path / "train/_annotations.coco.json", squares(tmp_path / "train", 10))
    write_json(tmp_path / "test/_annotations.coco.json", {**squares(tmp_path / "test"), "annotations": []})
    task = load(tmp_path)
    assert task.findings.facts["validation_boxes"] == 1
    assert "without boxes" in problems(task)


def awkward_boxes(content):
    boxes = content["annotations"]
    boxes[0]["bbox"][2] = 0
    boxes[1]["bbox"][0] = 500
    boxes[2]["iscrowd"] = 1
    boxes[3]["bbox"] = [50, -5, 30, 30]
    boxes[4]["image_id"] = 99
    boxes.append({**boxes[5], "bbox": [1, 2, "x", 4]})


@pytest.mark.parametrize(
    "model", [{}, {"model": "fasterrcnn_mobilenet", "image_size": 64}], ids=["ssd", "rcnn"]
)
def test_unusable_boxes_are_dropped_and_counted_and_the_loss_stays_finite(tmp_path, model):
    task = load(coco_root(tmp_path, awkward_boxes), **model)
    assert [task.findings.facts[key] for key in ("boxes", "crowd_boxes", "dropped_boxes")] == [2, 1, 4]
    assert [len(task.train[i][1]["boxes"]) for i in range(6)] == [0, 0, 0, 1, 0, 1]
    assert task.train[3][1]["boxes"].tolist() == [[50, 0, 64, 25]]
    for indices in ((0, 2), (1, 3)):
        assert task.loss(task.model(), task.collate([task.train[i] for i in indices])).isfinite()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content: content.pop("images"), "is not a COCO file"),
        (lambda content: content.update(annotations={"a": 1}), '"annotations" must be a list'),
        (lambda content: content.pop("annotations"), "without one usable box"),
        (each("images", lambda image: image.update(id=1)), "both have the image id 1"),
        (each("categories", lambda category: category.update(id=1)), "both have the category id 1"),
        (each("annotations", lambda a: a.update(bbox=[0.5, 0.5, 0.2, 0.3])), "look like fractions"),
        (
            lambda c: c.update(annotations=[{**a, "bbox": [30, 20, 60, 40]} for a in c["annotations"] * 2]),
            "two corners",
        ),
    ],
)
def test_a_file_whose_meaning_is_not_plain_is_refused_by_name(tmp_path, change, message):
    with pytest.raises(InputError, match=message) as caught:
        load(coco_root(tmp_path, change)).findings.raise_errors()
    assert "instances_train2017.json" in str(caught.value)


@pytest.mark.parametrize(
    ("image", "suffix", "expected"),
    [
        (Image.new("L", (8, 6), 100), "png", (100, 100, 100)),
        (Image.new("I;16", (8, 6), 25700), "png", (100, 100, 100)),
        (Image.new("RGBA", (8, 6), (9, 9, 9, 0)), "png", (255, 255, 255)),
        (Image.new("RGB", (8, 6), (255, 0, 0)).convert("P"), "gif", (255, 0, 0)),
        (Image.new("CMYK", (8, 6), (0, 255, 255, 0)), "jpg", (255, 0, 0)),
    ],
)
def test_any_photo_becomes_rgb(tmp_path, image, suffix, expected):
    image.save(tmp_path / f"photo.{suffix}")
    assert open_rgb(tmp_path / f"photo.{suffix}").getpixel((3, 3)) == pytest.approx(expected, abs=2)


def test_exif_orientation_is_applied_unless_the_annotation_ignored_it(tmp_path):
    image, exif, path = Image.new("RGB", (32, 16)), Image.Exif(), tmp_path / "photo.jpg"
    image.paste("white", (0, 0, 16, 16))
    exif[0x0112] = 6  # the left edge is the top
    image.save(path, exif=exif)
    for upright in (open_rgb(path), open_rgb(path, (16, 32))):
        assert (upright.size, upright.getpixel((8, 4))[0] > 200) == ((16, 32), True)
    assert open_rgb(path, (32, 16)).size == (32, 16)
    with pytest.raises(Unreadable, match=r"photo\.jpg is 16×32, and its annotation says 20×40"):
        open_rgb(path, (20, 40))
