"""`export`, `evaluate` and `predict`, on run folders whose model is known."""

import json
import shutil
import subprocess
import sys
import types
from pathlib import Path

import pytest
import torch
from made_up import class_folders, coco_root
from PIL import Image
from safetensors.torch import load_file, save_file
from tiny_language_models import save_model
from torch import nn
from toys import Regression

from gradcode.cli.evaluate import evaluate_command
from gradcode.cli.export import export_command
from gradcode.cli.predict import predict_command
from gradcode.common.errors import InputError
from gradcode.tasks import exporting
from gradcode.tasks.exporting import export_model, opening_line
from gradcode.tasks.internal import findings_of
from gradcode.training.completion import load_run
from gradcode.training.config_file import load_config
from gradcode.training.setup import set_up
from gradcode.training.weights_file import save_weights

STORED_RUN = Path(__file__).parent.parent / "server/format-2"


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command in ("evaluate", "export", "predict"):  # which would keep later tests' logs from pytest
        monkeypatch.setattr(f"gradcode.cli.{command}.start_logging", lambda: None)


def finished_run(name, **options):
    """The folder "run", with a model that is unlike a new one."""
    settings = [f"task.{key}={value}" for key, value in {"name": name, **options}.items()]
    task, config = load_run(load_config(None, settings))
    model = set_up(task, config).model.eval()
    with torch.no_grad():
        for parameter in (p for p in model.parameters() if p.requires_grad):
            parameter.add_(0.05 * torch.randn_like(parameter))
    run = Path("run")
    run.mkdir()
    (run / "config.json").write_text(config.to_json())
    (run / "task.json").write_text(json.dumps(findings_of(task).facts))
    save_weights(model, run / "model.safetensors")
    return run, task, model


def opened(line):
    names = {}
    exec(line, names)
    return names.get("model") or names["state_dict"]


def test_pictures_get_the_probabilities_that_training_saw_without_the_data(tmp_path, capsys):
    root = class_folders(tmp_path / "data")
    run, task, model = finished_run("classification", root=root, model="MLP", hidden=[8], image_size=12)
    photo = shutil.copy(task.val.files[0][0], "photo.png")
    expected = model(task.val[0][0][None] / 255)[0].softmax(0).tolist()
    root.rename("moved")

    with pytest.raises(InputError, match=r"absent\.png cannot be read"):
        predict_command(run, ["absent.png", photo], as_json=True)
    [result] = json.loads(capsys.readouterr().out)
    assert result["probabilities"] == pytest.approx(dict(zip(task.classes, expected, strict=True)))
    predict_command(run, [photo])
    assert capsys.readouterr().out.startswith(f"photo.png: {result['label']} {max(expected):.1%}, ")
    with pytest.raises(InputError, match='--temperature is for runs of the task "text"'):
        predict_command(run, [photo], temperature=0)

    export_command(run, Path("out"))
    torch.testing.assert_close(opened(capsys.readouterr().out), dict(model.state_dict()))
    assert json.loads(Path("out/task.json").read_text())["classes"] == task.classes

    Path("moved").rename(root)  # which a run folder of the last release needs
    (run / "task.json").write_text(json.dumps({"classes": task.classes}))
    predict_command(run, [photo], as_json=True)
    assert json.loads(capsys.readouterr().out) == [result]


def test_each_stored_model_scores_as_it_did_in_the_run(capsys):
    lines = (STORED_RUN / "evaluations.jsonl").read_text().splitlines()
    scores = {record["round"]: record["metrics"] for record in map(json.loads, lines)}
    first = min((STORED_RUN / "checkpoints").iterdir())
    for path, best, number, words in [
        (STORED_RUN, False, 8, ""),
        (STORED_RUN, True, 6, "using the best model (round 6)"),
        (first, False, 8, "using the checkpoint of round 8"),
    ]:
        evaluate_command(path, as_json=True, best=best)
        out, err = capsys.readouterr()
        assert (err.partition(f" of {STORED_RUN}")[0], json.loads(out)) == (
            words,
            pytest.approx(scores[number]),
        )
    with pytest.raises(InputError, match="is not one"):
        predict_command(STORED_RUN, ["x"])


def test_an_export_replaces_nothing_and_leaves_nothing_if_it_fails(monkeypatch):
    run, _, _ = finished_run("toys:Regression")
    for taken in (run, run / "config.json"):
        with pytest.raises(InputError, match="exists already"):
            export_command(run, taken)
    with pytest.raises(InputError, match="cannot write"):
        export_command(run, run / "config.json/out")
    Path("empty").mkdir()
    export_command(run, Path("empty"))
    assert Path("empty/model.safetensors").stat().st_mode == (run / "config.json").stat().st_mode

    def fill_the_disk(model, folder):
        (folder / "model.safetensors").write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(exporting, "write_state", fill_the_disk)
    with pytest.raises(InputError, match="No space left"):
        export_command(run, Path("out"))
    assert sorted(path.name for path in Path().iterdir()) == ["empty", "run"]


def test_a_plain_model_with_tied_weights_loads_strictly(tmp_path):
    def tied():
        model = nn.Sequential(nn.Linear(3, 3), nn.Linear(3, 3))
        model[1].weight = model[0].weight
        return model

    model, other = tied(), tied()
    export_model(Regression(), model, tmp_path, merge=False)
    other.load_state_dict(opened(opening_line(model, tmp_path, tmp_path)))
    torch.testing.assert_close(other.state_dict(), model.state_dict())


@pytest.mark.parametrize("merge", [False, True])
def test_an_own_model_of_peft_takes_the_tasks_tokenizer_along(tmp_path, merge):
    import peft
    import transformers

    config = transformers.GPT2Config(n_layer=1, n_embd=8, n_head=1, vocab_size=8, n_positions=8)
    transformers.GPT2LMHeadModel(config).save_pretrained("base")
    base = transformers.AutoModelForCausalLM.from_pretrained("base")
    lora = peft.LoraConfig(task_type="CAUSAL_LM", init_lora_weights=False, fan_in_fan_out=True)
    model, task, out = peft.get_peft_model(base, lora).eval(), Regression(), tmp_path / "out"
    task.tokenizer = transformers.GPT2Tokenizer(vocab={"a": 0, "b": 1}, merges=[])
    export_model(task, model, out, merge=merge)
    tokens = torch.tensor([transformers.AutoTokenizer.from_pretrained(out).encode("ba")])
    torch.testing.assert_close(opened(opening_line(model, out, out))(tokens).logits, model(tokens).logits)
    with pytest.raises(InputError, match="adapters in a part"):
        export_model(task, nn.Sequential(model), out, merge=True)


def test_generated_text_is_the_exports_own_and_cannot_steer_a_terminal(capsys):
    Path("text.txt").write_text("to be or not to be\n" * 100)
    run, _, _ = finished_run("text", root="text.txt")
    Path("text.txt").unlink()

    def generate(**flags):
        predict_command(run, ["to be"], as_json=True, **flags)
        return json.loads(capsys.readouterr().out)[0]["text"]

    export_command(run, Path("out"))
    tokens = opened(capsys.readouterr().out).generate(torch.tensor([list(b"to be")]), max_new_tokens=9)
    assert generate(max_tokens=9) == bytes(tokens[0, 5:].tolist()).decode(errors="replace")
    first, again, other = (generate(max_tokens=40, temperature=5, seed=seed) for seed in (1, 1, 2))
    assert first == again != other and not first.replace("\n", "").isprintable()
    predict_command(run, ["to be"], max_tokens=40, temperature=5, seed=1)
    assert capsys.readouterr().out.replace("\n", "").isprintable()


@pytest.mark.slow
def test_a_detector_and_a_torchvision_classifier_are_exported_without_their_data(tmp_path, capsys):
    for name, options in [
        ("coco", {"root": coco_root(tmp_path / "boxes")}),
        ("classification", {"root": class_folders(tmp_path / "classes"), "model": "mobilenet_v3"}),
    ]:
        run, _, model = finished_run(name, **options)
        shutil.rmtree(options["root"])
        export_command(run, Path(name))
        found = opened(capsys.readouterr().out)
        torch.testing.assert_close(found if name == "coco" else found.state_dict(), dict(model.state_dict()))
        assert json.loads(Path(name, "task.json").read_text())["classes"]
        Image.new("RGB", (50, 40)).save("photo.png")
        predict_command(run, ["photo.png"])
        assert capsys.readouterr().out.startswith("photo.png: ")
        shutil.rmtree(run)


def test_help_and_version_need_no_torch():
    code = (
        "import sys; sys.modules['torch'] = None; from gradcode.cli.master import app\n"
        "for words in ('--version', 'export --help', 'predict --help', 'init first'):\n"
        "    app(words.split(), standalone_mode=False)"
    )
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert out.startswith("gradcode ") and "--merge" in out and Path("first/task.py").exists()


class Adapted(Regression):
    """A user's own LoRA task, on the model in the folder "base"."""

    def __init__(self, also="nothing", more_tokens=0):
        super().__init__()
        self.also, self.more_tokens = also, more_tokens

    def model(self):
        import peft
        import transformers

        base = transformers.AutoModelForCausalLM.from_pretrained("base")
        if self.more_tokens:
            base.resize_token_embeddings(base.config.vocab_size + self.more_tokens, mean_resizing=False)
        model = peft.get_peft_model(base, peft.LoraConfig(target_modules="all-linear", task_type="CAUSAL_LM"))
        for name, parameter in model.named_parameters():
            parameter.requires_grad |= self.also in name
        return model


@pytest.fixture
def adapted(monkeypatch):
    monkeypatch.setitem(sys.modules, "adapted", types.SimpleNamespace(Adapted=Adapted, __file__=__file__))
    save_model(Path("base"))
    return lambda **options: finished_run("adapted:Adapted", **options)


@pytest.mark.parametrize("cause", ["trained norms", "another base"])
def test_adapters_that_would_not_give_the_runs_model_are_refused(adapted, capsys, cause):
    run, _, model = adapted(also="norm") if cause == "trained norms" else adapted()
    if cause == "another base":
        weights = load_file("base/model.safetensors")
        save_file({name: tensor + 0.01 for name, tensor in weights.items()}, "base/other", {"format": "pt"})
        Path("base/other").replace("base/model.safetensors")
    with pytest.raises(InputError, match=r"differs from the base model's.*--merge"):
        export_command(run, Path("out"))
    export_command(run, Path("out"), merge=True)
    tokens = torch.tensor([[1, 2, 3]])
    whole = opened(capsys.readouterr().out)
    torch.testing.assert_close(whole(tokens).logits, model(tokens).logits, atol=1e-4, rtol=0)


def test_adapters_take_a_resized_embedding_along(adapted):
    run, _, model = adapted(more_tokens=3)
    export_command(run, Path("out"))
    saved = load_file("out/adapter_model.safetensors").values()
    assert any(torch.equal(tensor, model.get_input_embeddings().weight) for tensor in saved)
