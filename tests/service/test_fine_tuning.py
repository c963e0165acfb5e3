"""LoRA on a model of the hub through real processes, against transformers and peft by themselves."""

import json

import pytest
from cluster import free_address
from orders import plain_lora, write_orders

ROUNDS = 20


@pytest.mark.slow
def test_two_workers_fine_tune_distilgpt2_as_one_process_does(cluster, hub, tmp_path):
    name, address = hub("distilbert/distilgpt2"), free_address()
    data = write_orders(tmp_path / "data", chat=False, validation_rows=32)
    task = [f"task.root={data}", f"task.pretrained={name}", "task.lora_rank=8"]
    settings = [f"train.rounds={ROUNDS}", "cluster.min_workers=2", "cluster.deadline=60"]
    master = cluster.master(*task, *settings, task="text", listen=address)
    (tmp_path / "copy").symlink_to(data)
    workers = [
        cluster.worker(address, "a", task=None),
        cluster.worker(address, "b", "--data-root", "copy", task=None),
    ]
    for number in (1, ROUNDS // 2):  # each wait is within the patience of a slow machine
        master.next_round(lambda record, number=number: record["round"] >= number)
    assert [process.wait() for process in (master, *workers)] == [0, 0, 0]

    alone, loss = plain_lora("train", name, data, ROUNDS), master.summary()["metrics"]["loss"]
    start = json.loads((master.run_dir / "evaluations.jsonl").read_text().splitlines()[0])
    assert start["metrics"]["loss"] == pytest.approx(alone["start"], rel=1e-4)
    # So early the loss still falls fast, and the two draw other samples. The benchmark runs longer.
    assert start["metrics"]["loss"] - loss == pytest.approx(alone["start"] - alone["loss"], rel=0.1)

    assert cluster.run("gc-master", "export", "run", "--out", "adapters").wait() == 0
    config = json.loads((tmp_path / "adapters/adapter_config.json").read_text())
    pinned = json.loads((master.run_dir / "config.json").read_text())["task"]["revision"]
    assert (config["base_model_name_or_path"], config["revision"], len(pinned)) == (name, pinned, 40)
    assert plain_lora("score", tmp_path / "adapters", data)["loss"] == pytest.approx(loss, rel=1e-4)
