"""`classification` with task.pretrained, on tiny random models, against what their own libraries compute."""

import json
import shutil

import numpy as np
import pytest
import timm
import torch
import transformers
from cluster import FOR_EVER
from local import Local
from made_up import class_folders
from PIL import Image
from safetensors.torch import load_file, save_file
from surveyed import Sites
from torch.nn import functional

from gradcode.common.errors import InputError
from gradcode.tasks import hub
from gradcode.tasks.classification import image_model_of_run
from gradcode.tasks.images import open_rgb
from gradcode.tasks.loading import load_task
from gradcode.training.completion import load_run
from gradcode.training.config_file import load_config
from gradcode.training.evaluation import evaluate

CLASSES = ["blue", "grün", "red"]
PHOTO = Image.fromarray(np.random.default_rng(0).integers(256, size=(50, 70, 3), dtype=np.uint8))
SLOW = pytest.mark.slow


def save_timm(folder, name, labels, **options):
    model = timm.create_model(name, num_classes=len(labels), **options)
    data = {"input_size": (3, 32, 32), "mean": (0.1, 0.2, 0.3), "crop_pct": 0.8, "interpolation": "nearest"}
    timm.models._hub.save_for_hf(
        model, folder, {"label_names": labels}, safe_serialization=True, data_config=data
    )


def save_transformers(folder, config, processor, labels, dtype=torch.float32):
    config.id2label = dict(enumerate(labels))
    transformers.AutoModelForImageClassification.from_config(config).to(dtype).save_pretrained(folder)
    processor.save_pretrained(folder)


def save(kind, folder, labels=("a", "b", "c", "d", "e")):
    labels = list(labels)
    if kind == "timm-resnet":
        save_timm(folder, "test_resnet", labels)
    elif kind == "timm-vit":
        save_timm(folder, "test_vit", labels, img_size=32, depth=1)
    elif kind == "resnet":
        config = transformers.ResNetConfig(embedding_size=8, hidden_sizes=[8, 16], depths=[1, 1])
        processor = transformers.ConvNextImageProcessor(size={"shortest_edge": 32})
        save_transformers(folder, config, processor, labels)
    else:
        sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
        config = transformers.ViTConfig(image_size=32, patch_size=8, **sizes)
        processor = transformers.ViTImageProcessor(
            size={"height": 32, "width": 32}, image_mean=[0.1, 0.2, 0.3]
        )
        save_transformers(
            folder, config, processor, labels, torch.bfloat16 if "16" in kind else torch.float32
        )
    return folder


def library_logits(kind, folder, model=None):
    """For PHOTO, by the library alone."""
    if kind.startswith("timm"):
        described = timm.create_model(f"local-dir:{folder}", pretrained=model is None)
        pixels = timm.data.create_transform(**timm.data.resolve_model_data_config(described))(PHOTO)[None]
        return (model or described).eval()(pixels)
    model = model or transformers.AutoModelForImageClassification.from_pretrained(folder)
    pixels = transformers.AutoImageProcessor.from_pretrained(folder)(PHOTO, return_tensors="pt").pixel_values
    return model.eval()(pixels.to(model.dtype)).logits.float()


def own_logits(task, model):
    return task.image_model.logits(model.eval(), task.image_model.prepare(PHOTO)[None])


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return class_folders(tmp_path_factory.mktemp("pictures"), count=4)


def load(root, folder, **options):
    return load_task("classification", {"root": str(root), "pretrained": str(folder), **options})


@pytest.mark.parametrize("kind", ["timm-resnet", "vit"])
def test_the_head_stays_for_the_same_classes_and_nothing_else_is_ever_fresh(kind, root, tmp_path):
    task = load(root, save(kind, tmp_path / "same", CLASSES))
    torch.testing.assert_close(own_logits(task, task.model()), library_logits(kind, tmp_path / "same"))

    for labels in (CLASSES[::-1], ["one", "two"]):
        folder = save(kind, tmp_path / labels[0], labels)
        stored = list(load_file(folder / "model.safetensors").values())
        state = load(root, folder).model().state_dict()
        fresh = [name for name, new in state.items() if not any(torch.equal(new, old) for old in stored)]
        assert {name.removesuffix(".weight").removesuffix(".bias") for name in fresh} in (
            {"fc"},
            {"classifier"},
        )


@pytest.mark.parametrize(
    ("kind", "options", "merge"),
    [
        ("timm-resnet", {"image_size": 40}, False),
        ("vit", {"lora_rank": 2}, False),
        pytest.param("timm-resnet", {"lora_rank": 2}, False, marks=SLOW),
        pytest.param("timm-resnet", {"lora_rank": 2, "gradient_checkpointing": True}, True, marks=SLOW),
        pytest.param("timm-vit", {"image_size": 48}, False, marks=SLOW),
        pytest.param("timm-vit", {"image_size": 48, "lora_rank": 2}, False, marks=SLOW),
        pytest.param("resnet", {"image_size": 40}, False, marks=SLOW),
        pytest.param("resnet", {"lora_rank": 2}, False, marks=SLOW),
        pytest.param("vit", {"lora_rank": 2, "gradient_checkpointing": True}, True, marks=SLOW),
        pytest.param("vit16", {"lora_rank": 2}, False, marks=SLOW),
        pytest.param("vit16", {}, False, marks=SLOW),
    ],
)
def test_the_printed_line_opens_an_export_that_computes_the_same(kind, options, merge, root, tmp_path):
    folder, out = save(kind, tmp_path / "base"), tmp_path / "it's out"
    task = load(root, folder, **options)
    assert task.train[0][0].shape[1:] == (options.get("image_size", 32),) * 2
    local = Local(task, "train.batch_size=6", "train.optimizer=adam", "train.lr=0.02", workers=1)
    local.run(3)
    model = local.trainer.export()
    frozen = {p.dtype for p in model.parameters() if not p.requires_grad}
    assert (torch.bfloat16 in frozen) == (kind == "vit16" and "lora_rank" in options)
    assert {p.dtype for p in model.parameters() if p.requires_grad} == {torch.float32}

    options = {"root": "gone", "pretrained": "moved", **options}
    image_model = image_model_of_run(options, json.loads(json.dumps(task.findings.facts)))
    out.mkdir()
    image_model.export(model, out, merge=merge)
    opened = {}
    exec(image_model.opening_line(out, merge=merge), opened)
    tolerance = 0.05 if torch.bfloat16 in frozen else 1e-4
    expected = own_logits(task, model)
    torch.testing.assert_close(library_logits(kind, out, opened["model"]), expected, atol=tolerance, rtol=0)
    config = json.loads((out / "config.json").read_text())
    assert (config.get("label_names") or list(config["id2label"].values())) == CLASSES
    assert (out / "adapter_config.json").exists() == ("lora_rank" in options and not merge)


@pytest.mark.parametrize("kind", ["timm-vit", "vit"])
def test_checkpointing_leaves_the_gradient_as_it_is(kind, root, tmp_path):
    folder, gradients, calls = save(kind, tmp_path), [], []
    for checkpointing in (False, True):
        task = load(root, folder, gradient_checkpointing=checkpointing)
        torch.manual_seed(0)
        model = task.model()
        norm = next(layer for layer in model.modules() if isinstance(layer, torch.nn.LayerNorm))
        norm.register_forward_pre_hook(lambda *_, on=checkpointing: calls.append(on))
        task.loss(model, task.collate([task.train[0], task.train[5]])).backward()
        gradients.append([parameter.grad for parameter in model.parameters()])
    torch.testing.assert_close(*gradients)
    assert calls == [False, True, True]


@pytest.mark.parametrize("kind", ["timm-resnet", "vit16"])
def test_a_folder_without_weights_serves_a_worker_and_not_the_master(kind, root, tmp_path):
    bare = shutil.copytree(save(kind, tmp_path / "whole"), tmp_path / "bare")
    (bare / "model.safetensors").unlink()
    tasks = [load(root, folder, lora_rank=2) for folder in (tmp_path / "whole", bare)]
    whole, built = (
        [(name, p.shape, p.dtype, p.requires_grad) for name, p in task.model().named_parameters()]
        for task in tasks
    )
    assert whole == built
    with pytest.raises(InputError, match="lacks its weights"):
        tasks[1].initialize(tasks[1].model())


@pytest.mark.parametrize("kind", ["timm-resnet", "vit"])
def test_weights_that_lack_a_tensor_or_are_cut_short_are_refused(kind, root, tmp_path):
    file = save(kind, tmp_path) / "model.safetensors"
    tensors = load_file(file)
    del tensors["conv1.0.weight" if "timm" in kind else "vit.layernorm.weight"]
    save_file(tensors, file, {"format": "pt"})
    with pytest.raises(InputError, match=r"conv1\.0\.weight|layernorm\.weight"):
        load(root, tmp_path).model()
    file.write_bytes(file.read_bytes()[:-9])
    with pytest.raises(InputError, match="cannot be read"):
        load(root, tmp_path)


def test_what_a_model_cannot_do_is_named(root, tmp_path, monkeypatch):
    vit = save("vit", tmp_path / "vit")
    transformers.GPT2Config().save_pretrained(tmp_path / "gpt")
    mobile = transformers.MobileNetV2Config(depth_multiplier=0.25)
    save_transformers(tmp_path / "mobile", mobile, transformers.MobileNetV2ImageProcessor(), CLASSES)
    for folder, options, message in [
        (tmp_path / "mobile", {"lora_rank": 2}, "does not run with peft's adapters"),
        (vit, {"image_size": 48}, "does not take a task.image_size of 48"),
        (vit, {"model": "cnn"}, "task.model and task.pretrained"),
        (vit, {"weights": "imagenet"}, "task.weights and task.pretrained"),
        ("", {"lora_rank": 4}, "task.lora_rank is for a pretrained model"),
        (tmp_path / "gpt", {}, "no image classifier"),
        (
            save("resnet", tmp_path / "resnet"),
            {"gradient_checkpointing": True},
            "has no gradient checkpointing",
        ),
    ]:
        with pytest.raises(InputError, match=message):
            load(root, folder, **options).model()
    monkeypatch.setattr(hub, "usable_memory", lambda: 2 * (vit / "model.safetensors").stat().st_size)
    load(root, vit, lora_rank=2)
    with pytest.raises(InputError, match="needs at least"):
        load(root, vit)
    (vit / "preprocessor_config.json").unlink()
    with pytest.raises(InputError, match=r"has no preprocessor_config\.json"):
        load(root, vit)


def test_defaults_come_only_with_a_pretrained_model_and_yield_to_the_user(root, tmp_path):
    def completed(*settings):
        return load_run(load_config(None, ["task.name=classification", f"task.root={root}", *settings]))[
            1
        ].train

    assert completed().model_fields_set == set()
    resnet, vit = (f"task.pretrained={save(kind, tmp_path / kind)}" for kind in ("timm-resnet", "vit"))
    train = completed(resnet)
    assert (train.optimizer, train.lr, train.batch_size, train.rounds) == ("adamw", 1e-3, 64, 100)
    assert (completed(vit).lr, completed(vit, "train.optimizer=sgd").rate) == (1e-4, 0.05)
    assert completed(vit, "train.epochs=2", "train.batch_size=4").rounds == 6  # of 11 images


def test_idx_images_are_prepared_as_their_pictures_would_be(data, tmp_path):
    task = load(data("fashion-mnist"), save("timm-resnet", tmp_path / "model"), eval_samples=4)
    plain = load_task("classification", {"root": str(data("fashion-mnist"))})
    Image.fromarray(plain.train[7][0][0].numpy()).save(tmp_path / "7.png")
    picture = open_rgb(tmp_path / "7.png")
    assert torch.equal(task.train[7][0], task.image_model.prepare(picture))
    assert torch.equal(plain.train[7][0], plain.image_model.prepare(picture))
    assert task.train[7][1] == plain.train[7][1]
    assert set(evaluate(task, task.model())) == {"accuracy", "loss"}


@SLOW
@pytest.mark.parametrize("name", ["timm/resnet18.a1_in1k", "microsoft/resnet-50"])
def test_a_model_of_the_hub_is_pinned_and_gives_its_librarys_features(name, hub, root):
    settings = ["task.name=classification", f"task.root={root}", f"task.pretrained={hub(name)}"]
    task, config = load_run(load_config(None, settings))
    model, revision = task.model(), config.task.options["revision"]
    assert len(revision) == 40
    if name.startswith("timm"):
        body = timm.create_model(f"hf-hub:{name}@{revision}", pretrained=True, num_classes=0).eval()
        pixels = timm.data.create_transform(**timm.data.resolve_model_data_config(body))(PHOTO)[None]
        features, head = body(pixels), model.fc
    else:
        pixels = transformers.AutoImageProcessor.from_pretrained(name)(PHOTO, return_tensors="pt")
        features = transformers.AutoModel.from_pretrained(name)(**pixels).pooler_output.flatten(1)
        head = model.classifier[1]
    torch.testing.assert_close(own_logits(task, model), functional.linear(features, head.weight, head.bias))


@SLOW
def test_a_worker_without_the_weights_trains_adapters_that_a_killed_run_still_gives(cluster):
    root = class_folders(cluster.folder / "data")
    bare = shutil.copytree(root, cluster.folder / "copy")
    shutil.copytree(
        save("vit", root / ".model"), bare / ".model", ignore=shutil.ignore_patterns("*.safetensors")
    )
    settings = [f"task.root={root}", "task.pretrained=.model", "task.lora_rank=2", FOR_EVER, "train.lr=0.01"]
    settings += ["train.batch_size=8", "train.checkpoint_every=40", "train.eval_every=off"]
    master, _ = cluster.pair(*settings, task="classification", flags=["--data-root", bare])
    master.next_round(lambda record: record["round"] > 60)
    master.kill()
    shutil.rmtree(root / "red")
    predict = cluster.run(
        "gc-master", "predict", master.run_dir, *(bare / name / "0.png" for name in CLASSES)
    )
    assert predict.wait() == 0 and "using the checkpoint of round" in predict.log
    assert all(f"{name}/0.png: {name} " in predict.log for name in CLASSES)


@SLOW
def test_sites_must_prepare_pictures_as_the_master_does(tmp_path):
    for name in ("master", "a", "b"):
        class_folders(tmp_path / name / ("val" if name == "master" else "train"))
        save("vit", tmp_path / name / "model")
    file = tmp_path / "b/model/preprocessor_config.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"image_mean": [0.5] * 3}))
    sites = Sites("classification", [tmp_path / "a"], tmp_path / "master", pretrained="model")
    assert sites.site(tmp_path / "a").classes == CLASSES
    with pytest.raises(InputError, match="scales or crops pictures otherwise"):
        sites.site(tmp_path / "b")
    assert "train.rounds" in sites.master().default_settings([])
    sites.counts = 50_000, 0
    assert "train.epochs" in sites.master().default_settings([])
