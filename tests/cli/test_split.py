"""`gc-master split`: the shards, read back by the tasks, against the data that a shared run trains on."""

import csv
import json
import random
import shlex
import struct
from collections import Counter
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from cluster import BIN, Master
from made_up import class_folders, coco_root, squares, write_image, write_json
from PIL import Image

from gradcode.cli.split import split_command
from gradcode.common.errors import InputError
from gradcode.tasks.internal import Role
from gradcode.tasks.loading import load_task
from gradcode.tasks.splitting.dealing import Division
from gradcode.training.config_file import load_config


@pytest.fixture
def split(tmp_path, capsys, monkeypatch):
    """Runs the command. Returns the words of each command that it prints."""
    monkeypatch.setattr("gradcode.cli.split.start_logging", lambda: None)

    def run(name, options, out="it's out", **flags):
        overrides = [f"task.{key}={json.dumps(value, default=str)}" for key, value in options.items()]
        split_command(tmp_path / out, overrides=[f"task.name={name}", *overrides], **flags)
        return [shlex.split(line) for line in capsys.readouterr().out.splitlines()]

    return run


def after(flag, words):
    return [words[i + 1] for i, word in enumerate(words) if word == flag]


def tasks_of(commands):
    """The master's task and each shard's, built as a run with the printed settings builds them."""
    config = load_config(None, after("--set", commands[0]))
    assert (config.cluster.data, config.cluster.min_workers) == ("local", len(commands) - 1)
    name, options = config.task.name, config.task.options
    roots = [after("--data-root", words)[0] for words in commands[1:]]
    surveyed = {root: load_task(name, options | {"root": root}, Role(True)) for root in roots}
    agreed = type(surveyed[roots[0]]).agree(options, {root: task.survey() for root, task in surveyed.items()})
    shards = [load_task(name, options | {"root": root}, Role(True, agreed)) for root in roots]
    return load_task(name, options, Role(False, agreed)), shards


def plain(value):
    if isinstance(value, dict):
        return tuple(plain(part) for key, part in value.items() if key != "index")
    if isinstance(value, tuple):
        return tuple(map(plain, value))
    return np.shape(value), np.asarray(value).astype(np.float64).tobytes()


def samples(*data_sets):
    return Counter(plain(data[i]) for data in data_sets for i in range(len(data)))


def whole(name, options):
    return load_task(name, json.loads(json.dumps(options, default=str)))


def assert_same_data(commands, name, options):
    shared, (master, shards) = whole(name, options), tasks_of(commands)
    assert samples(*(shard.train for shard in shards)) == samples(shared.train)
    assert samples(master.val) == samples(shared.val)
    return shards


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def idx_root(root, labels, split="train"):
    """An image of class c is bright in row c."""
    root.mkdir(exist_ok=True)
    pixels = np.random.default_rng(len(labels)).integers(0, 64, (len(labels), 6, 5), np.uint8)
    pixels[np.arange(len(labels)), labels] = 255
    (root / f"{split}-images-idx3-ubyte").write_bytes(
        struct.pack(">4I", 0x803, *pixels.shape) + pixels.tobytes()
    )
    (root / f"{split}-labels-idx1-ubyte").write_bytes(struct.pack(">2I", 0x801, len(labels)) + bytes(labels))
    return root


@pytest.mark.parametrize("seed", range(20))
def test_every_sample_is_dealt_once_in_the_sizes_and_the_mix_asked_for(seed):
    rng = random.Random(seed)
    labels = rng.choices(range(5), [1, 2, 3, 5, 20], k=rng.randint(100, 400))
    sizes = [Fraction(rng.randint(1, 9)) for _ in range(rng.randint(1, 6))]
    even, by_label = (Division(sizes, flag).deal(labels) for flag in (False, True))
    for dealt in (even, by_label):
        assert sorted(index for shard in dealt for index in shard) == list(range(len(labels)))
        for shard, size in zip(dealt, sizes, strict=True):
            assert abs(len(shard) - len(labels) * size / sum(sizes)) <= 1
    assert [label for shard in by_label for label in sorted(labels[i] for i in shard)] == sorted(labels)
    for shard in even:
        for label, count in Counter(labels).items():
            assert abs([labels[i] for i in shard].count(label) - count * len(shard) / len(labels)) < 3


@pytest.mark.parametrize("has_test_files", [True, False])
def test_idx_files_by_label(tmp_path, split, has_test_files):
    root = idx_root(tmp_path / "idx", [n % 5 for n in range(100)])
    if has_test_files:
        idx_root(root, [0, 1, 2], "t10k")  # which lack two classes
    commands = split("classification", {"root": root}, sizes="5, 3,2", by_label=True)
    shards = assert_same_data(commands, "classification", {"root": root})
    assert [len(shard.train) for shard in shards] == ([50, 30, 20] if has_test_files else [45, 27, 18])
    labels = [label for shard in shards for label in sorted(shard.train.labels.tolist())]
    assert labels == sorted(labels)


def test_class_folders_with_namesakes_and_a_shard_of_one_class(tmp_path, split):
    root = class_folders(tmp_path / "photos")
    for n, name in enumerate(["a/0.png", "b/0.png", "b/0.PNG"]):
        write_image(root / "red" / name, Image.new("RGB", (9, 9), (200, n, 0)))
    options = {"root": root, "val_fraction": 0.05}
    shards = assert_same_data(
        split("classification", options, shards=4, by_label=True), "classification", options
    )
    assert {label for _, label in shards[0].train.files} == {0}


def test_copies_are_links_and_the_bytes_are_the_same_each_time(tmp_path, split):
    root = class_folders(tmp_path / "photos")
    (root / "red/0.png").chmod(0o600)
    commands = split("classification", {"root": root}, "a", shards=3, copies=2)
    # A pretrained model is not even looked for.
    split("classification", {"root": root, "pretrained": "./absent"}, "b", shards=3, copies=2)
    assert contents(tmp_path / "a") == contents(tmp_path / "b")
    assert "cluster.min_workers=2" in commands[0]
    held = [[Path(folder) for folder in after("--data-root", words)] for words in commands[1:]]
    assert [[folder.name[-1] for folder in row] for row in held] == [["1", "2"], ["2", "3"], ["3", "1"]]
    assert [{folder.parent.name for folder in row} for row in held] == [{f"worker-{n}"} for n in (1, 2, 3)]
    assert contents(held[0][1]) == contents(held[1][0])
    assert {file.stat().st_nlink for file in held[0][1].rglob("*.png")} == {2}
    assert (root / "red/0.png").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("parts", "keys"),
    [
        ([("train/_annotations.coco.json", "train", ""), ("valid/_annotations.coco.json", "valid", "")], {}),
        ([("annotations/instances_default.json", "images/default", "")], {}),
        ([("result.json", "images", "../../label-studio/media/upload/3/")], {}),
        (
            [("x/a.json", "y", ""), ("x/b.json", "z", "")],
            {
                "train_annotations": "x/a.json",
                "train_images": "y",
                "val_annotations": "x/b.json",
                "val_images": "z",
            },
        ),
    ],
    ids=["roboflow", "cvat", "label-studio", "named-by-keys"],
)
def test_coco_in_any_layout(tmp_path, split, parts, keys):
    for seed, (annotations, folder, prefix) in enumerate(parts):
        content = squares(tmp_path / "coco" / folder, 12, prefix, seed)
        content["annotations"][3]["bbox"] = [0.1, 0.7, 30.3, 20.9]
        content["annotations"][4]["iscrowd"] = 1
        write_json(tmp_path / "coco" / annotations, content)
    options = {"root": tmp_path / "coco", **keys}
    assert_same_data(split("coco", options, sizes="2,1"), "coco", options)


def test_an_images_label_is_its_rarest_class_and_empty_images_are_spread(tmp_path, split):
    content = squares(tmp_path / "coco/images", 12)
    box = {"bbox": [1, 1, 9, 9]}
    everywhere = [{"image_id": n, "category_id": 0, **box} for n in range(8)]
    content["annotations"] = everywhere + [{"image_id": n, "category_id": 90, **box} for n in (0, 2, 4, 6)]
    write_json(tmp_path / "coco/result.json", content)
    split("coco", {"root": tmp_path / "coco", "val_fraction": 0}, "out", shards=2, by_label=True)
    files = sorted((tmp_path / "out").rglob("*.json"))
    found = [Counter(box["category_id"] for box in json.loads(f.read_text())["annotations"]) for f in files]
    assert found == [{0: 4}, {0: 4, 90: 4}]


def prose(seed, words):
    rng = random.Random(seed)
    return "".join(
        rng.choices(["the ", "user ", "asks ", "five", ".\n", "\n\n", "é", "語 ", "\ufeff"], k=words)
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("has_tokenizer", [False, True])
def test_running_text_gives_the_same_windows(tmp_path, split, monkeypatch, caplog, seed, has_tokenizer):
    from tiny_language_models import new_tokenizer

    monkeypatch.setattr("gradcode.tasks.text.corpus.CHUNK", 300)
    root = tmp_path / "text"
    root.mkdir()
    for n, encoding in enumerate(["utf-8", "utf-16"]):
        (root / f"train{n}.txt").write_text(prose(seed + 9 * n, 700), encoding, newline="\r\n")
    if seed % 2:
        (root / "valid.txt").write_text(prose(99, 200))
    options = {"root": root, "context": 9 + seed}
    if has_tokenizer:
        new_tokenizer().save_pretrained(root / "tok")
        options["tokenizer"] = "tok"  # inside the old root
    commands = split("text", options, sizes="3,1,2")
    shared, (master, shards) = whole("text", options), tasks_of(commands)
    assert samples(*(shard.train for shard in shards)) == samples(shared.train)
    tail = len(shared.val.tokens) - (0 if seed % 2 else 4)  # held-out text starts at a whole character
    assert master.val.tokens[-tail:].tolist() == shared.val.tokens[-tail:].tolist()
    assert len(master.val.tokens) <= len(shared.val.tokens)
    assert ("task.tokenizer is in no shard" in caplog.text) == has_tokenizer
    assert "start elsewhere" not in caplog.text


@pytest.mark.parametrize("form", ["csv", "chat", "long-text"])
def test_tables_give_the_same_samples_and_hold_out_the_same_rows(tmp_path, split, form):
    from tiny_language_models import chat, write_rows

    # Empty and overlong rows give no sample, and so move the choice of the held-out ones.
    pairs = [(f'{n}, "é"\n' * (20 if n % 7 == 0 else 1), "" if n % 11 == 0 else f"is {n}") for n in range(60)]
    root, options = tmp_path / "rows.jsonl", {"context": 48}
    if form == "csv":
        root, options["column"] = tmp_path / "rows.csv", ["Q", "A"]
        with root.open("w", encoding="utf-8-sig", newline="") as file:
            csv.writer(file, delimiter=";").writerows([("Q", "A", "id"), *((*pair, "x") for pair in pairs)])
    else:
        write_rows(root, [{"messages": chat(q, a)} if form == "chat" else {"body": q + a} for q, a in pairs])
    assert_same_data(split("text", options | {"root": root}, shards=3), "text", options | {"root": root})


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({}, "say how many shards"),
        ({"sizes": "5;3"}, "must be numbers above 0"),
        ({"sizes": "5,0"}, "must be numbers above 0"),
        ({"sizes": "5,3", "shards": 3}, "--shards is 3, and --sizes lists 2"),
        ({"shards": 2, "copies": 3}, "--copies is 3"),
        ({"sizes": "1000,1"}, "shard 2 would get 0 of the 22 training samples"),
        ({"shards": 2, "out": "photos"}, "exists already"),
        ({"shards": 2, "out": "photos/shards"}, "is inside task.root"),
        ({"shards": 2, "name": "digits"}, '"digits" cannot be split'),
        ({"shards": 2, "name": "text", "by_label": True}, "has no labels"),
    ],
)
def test_a_refusal_leaves_nothing_behind(tmp_path, split, flags, message):
    root = class_folders(tmp_path / "photos")
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(InputError, match=message):
        split(**{"name": "classification", "options": {"root": root}} | flags)
    assert sorted(tmp_path.rglob("*")) == before


def test_settings_that_local_data_cannot_take_are_refused_first(tmp_path, split):
    settings = ["task.name=coco", f"task.root={coco_root(tmp_path / 'coco')}", "coding.partitions=4"]
    with pytest.raises(InputError, match=r"coding\.partitions cuts shared data"):
        split_command(tmp_path / "out", shards=2, overrides=settings)
    assert not (tmp_path / "out").exists()


def test_shards_that_a_run_would_take_for_copies_are_refused(tmp_path, split):
    (tmp_path / "rows.jsonl").write_text('{"text": "again"}\n' * 8)
    with pytest.raises(InputError, match="shard-1 and shard-2 would be the same"):
        split("text", {"root": tmp_path / "rows.jsonl", "val_fraction": 0}, shards=2)
    assert [path.name for path in tmp_path.iterdir()] == ["rows.jsonl"]


@pytest.mark.slow
def test_the_printed_commands_train(cluster, tmp_path, split):
    options = {"root": idx_root(tmp_path / "idx", [n % 4 for n in range(400)]), "hidden": [16]}
    serve, *workers = split("classification", options, sizes="3,1", by_label=True)
    more = ["--listen=127.0.0.1:0", "--run-dir=run", "--set=train.rounds=60"]
    master = Master([BIN / serve[0], *serve[1:], *more], tmp_path, None, tmp_path / "run")
    cluster.processes.append(master)
    for words in workers:
        cluster.run(*(master.address if word == "127.0.0.1:50051" else word for word in words))
    assert master.wait() == 0
    summary = master.summary()
    assert summary["metrics"]["accuracy"] == 1
    assert sorted(shard["samples"] for shard in summary["shards"].values()) == [90, 270]
    assert all(name in master.log for name in summary["shards"])


@pytest.mark.parametrize("name", ["classification", "coco"])
def test_listed_classes_keep_their_order(tmp_path, split, name):
    root = (coco_root if name == "coco" else class_folders)(tmp_path / "data")
    options = {"root": root, "classes": ["red", "absent", "blue", "grün"]}
    assert_same_data(split(name, options, shards=3, by_label=True), name, options)
