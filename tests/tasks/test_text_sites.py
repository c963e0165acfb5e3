import json

import pytest
from surveyed import Sites
from tiny_language_models import chat, new_tokenizer, save_model, write_rows

from gradcode.common.errors import InputError, Shareable
from gradcode.tasks.text.language_model import LanguageModel
from gradcode.training.evaluation import evaluate

pytestmark = pytest.mark.slow
GARBAGE = b"\xff\x00{ not a row"


def running(folder, name="secret.txt", length=801):
    folder.mkdir(exist_ok=True)
    (folder / name).write_text(("secret words " * 100)[: length - 1] + "\n")
    return folder


def rows(folder, name="secret.jsonl", count=30):
    folder.mkdir(exist_ok=True)
    write_rows(folder / name, [{"prompt": f"secret {n}", "completion": "words"} for n in range(count)])
    return folder


def test_a_site_holds_out_text_only_where_the_sites_evaluate(tmp_path):
    shard = running(tmp_path / "a")
    sites = Sites("text", [shard], context=8)
    site = sites.site(shard)
    assert (len(site.train), len(site.val), len(sites.master().val)) == (90, 9, 0)
    assert "secret" not in json.dumps(sites.surveys)
    sites = Sites("text", [shard], running(tmp_path / "b", "val.txt", 81) / "val.txt", context=8)
    site = sites.site(shard)
    assert (len(site.train), len(site.val), len(sites.master().val)) == (100, 0, 10)


@pytest.mark.parametrize(("write", "ending"), [(running, ".txt"), (rows, ".jsonl")])
def test_the_master_opens_no_training_file(tmp_path, write, ending):
    shards, whole = [write(tmp_path / "a")], write(tmp_path / "whole", f"val{ending}")
    (whole / f"train{ending}").write_bytes(GARBAGE)
    master = Sites("text", shards, whole).master()
    assert len(master.train) == 0 and evaluate(master, master.model())["loss"] > 0
    assert not any(problem.fatal for problem in master.findings.problems)
    (whole / f"val{ending}").unlink()
    for root in (whole, whole / f"train{ending}", None):
        sites = Sites("text", shards, root)
        master = sites.master()
        assert evaluate(master, master.model()) == {}
        assert type(master) is type(sites.site(shards[0]))
        rebuilt = LanguageModel.from_run({}, master.findings.facts)
        assert rebuilt.tokenizer.digest() == sites.site(shards[0]).language_model.tokenizer.digest()


def test_rows_and_running_text_do_not_mix(tmp_path):
    a, b = running(tmp_path / "a"), rows(tmp_path / "b")
    with pytest.raises(InputError, match="shard 0 holds running text, and shard 1 holds rows of a prompt"):
        Sites("text", [a, b])
    with pytest.raises(Shareable, match="holds rows of a prompt and a completion, and the run is on running"):
        Sites("text", [a]).site(b)


def test_a_site_whose_tokenizer_differs_is_refused(tmp_path):
    for name, template in (("master", "{{ 1 }}"), ("a", "{{ 1 }}"), ("b", "{{ 2 }}")):
        save_model(rows(tmp_path / name) / "model", template=template)
    sites = Sites("text", [tmp_path / "a"], tmp_path / "master", pretrained="model")
    assert len(sites.site(tmp_path / "a").train) == 30
    with pytest.raises(Shareable, match="tokenizer or chat template here differs"):
        sites.site(tmp_path / "b")

    for name in "cd":
        tokenizer = json.loads(new_tokenizer().backend_tokenizer.to_str())
        tokenizer["normalizer"] = {"type": "Lowercase"} if name == "d" else None
        (running(tmp_path / name) / "tokenizer.json").write_text(json.dumps(tokenizer))
    sites = Sites("text", [tmp_path / "c"], tmp_path / "c", tokenizer="tokenizer.json")
    with pytest.raises(Shareable, match="tokenizer or chat template here differs"):
        sites.site(tmp_path / "d")


def test_a_master_without_data_evaluates_each_epoch_where_the_sites_can(tmp_path):
    talks = write_rows(tmp_path / "a.jsonl", [{"messages": chat("two", "three")}] * 30)
    model = str(save_model(tmp_path / "model"))
    assert (
        Sites("text", [talks], pretrained=model).master().default_settings([])["train.eval_every"] == "epoch"
    )
    master = Sites("text", [talks], pretrained=model, val_fraction=0).master()
    assert "train.eval_every" not in master.default_settings([])


def test_a_site_gives_no_score_of_one_row(tmp_path):
    shard = rows(rows(tmp_path / "a", "train.jsonl"), "val.jsonl", count=1)
    site = Sites("text", [shard]).site(shard)
    assert len(site.val) == 0 and evaluate(site, site.model()) == {}
