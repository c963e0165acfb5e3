"""The Lightning and Trainer examples, unchanged, through a real master and two real workers."""

import json
import os
import runpy
import shutil

import pytest
import torch
from cluster import TESTS, free_address

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]

EXAMPLES = TESTS.parent / "examples"


def train_and_export(cluster, task, *settings):
    shutil.copy(EXAMPLES / f"{task.partition(':')[0]}.py", cluster.folder)
    address = free_address()
    master = cluster.master("cluster.min_workers=2", *settings, task=task, listen=address)
    workers = [cluster.worker(address, name, task=task) for name in "ab"]
    master.says("listening on")
    assert [process.popen.wait() for process in (master, *workers)] == [0, 0, 0]
    assert {worker["name"] for record in master.rounds() for worker in record["workers"]} == {"a", "b"}
    assert cluster.run("gc-master", "export", "run", "--out", "model").wait() == 0
    return master


@pytest.fixture(autouse=True)
def apart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    os.environ.pop("PL_GLOBAL_SEED", None)


def test_the_lightning_example_ends_where_lightning_does(cluster, tmp_path):
    master = train_and_export(cluster, "lightning_digits:build")
    example = runpy.run_path(str(EXAMPLES / "lightning_digits.py"))
    module, data, trainer = example["build"]()
    trainer.fit(module, data)
    (native,) = trainer.validate(module, data, verbose=False)
    summary = master.summary()
    assert summary["rounds"] == trainer.global_step
    assert summary["metrics"] == pytest.approx(native, abs=0.03)
    assert summary["best"]["metrics"]["val_loss"] <= summary["metrics"]["val_loss"]

    opened = example["Classifier"].load_from_checkpoint(tmp_path / "model/model.ckpt")
    assert trainer.validate(opened, data, verbose=False)[0] == pytest.approx(summary["metrics"], abs=1e-5)


def test_the_trainer_example_ends_where_the_trainer_does(cluster, tmp_path):
    import peft
    import tokenizers
    import transformers

    words = ["end", *"abcdefgh"]
    core = tokenizers.Tokenizer(tokenizers.models.WordLevel({w: i for i, w in enumerate(words)}, "end"))
    core.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    transformers.PreTrainedTokenizerFast(tokenizer_object=core, eos_token="end").save_pretrained("base")
    torch.manual_seed(0)
    sizes = {"n_embd": 32, "n_layer": 1, "n_head": 2, "bos_token_id": 0, "eos_token_id": 0}
    config = transformers.GPT2Config(vocab_size=len(words), initializer_range=0.2, **sizes)
    transformers.GPT2LMHeadModel(config).save_pretrained("base")
    lines = [" ".join(words[1 + (row + k) % 8] for k in range(3 + row % 7)) for row in range(400)]
    (tmp_path / "input.txt").write_text("\n\n".join(lines))
    options = {"root": str(tmp_path), "pretrained": str(tmp_path / "base"), "steps": 150}

    keys = [f"task.{key}={value}" for key, value in options.items()]
    master = train_and_export(cluster, "trainer_lora:build", "train.eval_every=75", *keys)
    trainer = runpy.run_path(str(EXAMPLES / "trainer_lora.py"))["build"](**options)
    before = trainer.evaluate()["eval_loss"]
    trainer.train()
    native, ours = trainer.evaluate()["eval_loss"], master.summary()["metrics"]["loss"]
    first = json.loads((master.run_dir / "evaluations.jsonl").read_text().splitlines()[0])
    assert first["metrics"]["loss"] == pytest.approx(before, abs=1e-4)
    assert before - native > 1
    assert abs(ours - native) < 0.15 * (before - native)

    trainer.model = trainer.model_wrapped = peft.AutoPeftModelForCausalLM.from_pretrained("model")
    assert trainer.evaluate()["eval_loss"] == pytest.approx(ours, abs=1e-4)
