"""Fine-tuning in the text task, against what transformers and peft give by themselves."""

import copy
import json
import shutil

import peft
import pytest
import torch
import transformers
from local import EXACT, Local
from safetensors.torch import load_file, save_file
from tiny_language_models import chat, load, save_model, write_rows

from gradcode.common.errors import InputError
from gradcode.tasks.library_folder import write_model
from gradcode.tasks.lora import add_lora
from gradcode.tasks.text.language_model import LanguageModel
from gradcode.training.batch_loss import has_mean_over
from gradcode.training.completion import load_run
from gradcode.training.config_file import load_config

CHATS = [{"messages": chat("what is two" + " and three" * n, "it is five" + "." * 3 * n)} for n in range(6)]


@pytest.fixture(scope="module")
def llama(tmp_path_factory):
    return save_model(tmp_path_factory.mktemp("llama"))


@pytest.fixture
def chats(tmp_path):
    return write_rows(tmp_path / "chats.jsonl", CHATS)


def batch_of(task):
    return task.collate(list(task.train))


def nudged(model):
    """As if trained: a new adapter changes nothing."""
    for parameter in (p for p in model.parameters() if p.requires_grad):
        parameter.data += 0.01 * torch.randn_like(parameter)
    return model.eval()


def test_workers_with_unequal_answers_take_the_steps_of_transformers_own_loss(chats, llama):
    task = load(chats, pretrained=llama, val_fraction=0, gradient_checkpointing=True)
    local = Local(task, *EXACT, "train.lr=0.1", "train.momentum=0", workers=2)
    local.run(3)
    model = transformers.AutoModelForCausalLM.from_pretrained(llama)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    for _ in range(3):
        optimizer.zero_grad()
        model(**batch_of(task)).loss.backward()
        optimizer.step()
    torch.testing.assert_close(local.trainer.export().state_dict(), model.state_dict())


def test_the_score_is_the_mean_over_all_answer_tokens(chats, llama, monkeypatch):
    monkeypatch.setattr("gradcode.tasks.text.task.EVALUATION_TOKENS", 256)  # batches of two
    task = load(chats, pretrained=llama, val_fraction=0.5)
    with torch.no_grad():
        wanted = transformers.AutoModelForCausalLM.from_pretrained(llama)(**task.collate(list(task.val))).loss
        assert task.evaluate(task.model().eval())["loss"] == pytest.approx(float(wanted), rel=1e-5)


def test_frozen_weights_keep_their_type_and_trained_ones_are_float32(tmp_path, chats):
    folder = save_model(tmp_path / "model", dtype=torch.bfloat16)

    def types(**options):
        return {
            (p.requires_grad, p.dtype) for p in load(chats, pretrained=folder, **options).model().parameters()
        }

    assert types(lora_rank=2) == {(False, torch.bfloat16), (True, torch.float32)}
    assert types(lora_rank=2, dtype="float32") == {(False, torch.float32), (True, torch.float32)}
    assert types() == {(True, torch.float32)}


@pytest.mark.parametrize(("family", "dtype"), [("gpt2", torch.float32), ("llama", torch.bfloat16)])
def test_exports_give_the_same_loss_and_gradient_in_their_libraries(tmp_path, chats, family, dtype):
    folder = save_model(tmp_path / "model", family, dtype)
    task = load(chats, pretrained="model", lora_rank=2, gradient_checkpointing=True, dropout=0)
    model, batch, close = nudged(task.model()).train(), batch_of(task), 0.05 if dtype.itemsize == 2 else 1e-4
    loss = task.loss(model, batch)
    loss.backward()
    for merge in (True, False):
        task.language_model.export(model, tmp_path / f"merge-{merge}", merge=merge)

    config = json.loads((tmp_path / "merge-False/adapter_config.json").read_text())
    assert config["base_model_name_or_path"] == str(folder)
    adapted = peft.AutoPeftModelForCausalLM.from_pretrained(
        tmp_path / "merge-False", is_trainable=True
    ).eval()
    theirs = adapted(**batch).loss
    theirs.backward()
    assert theirs.item() == pytest.approx(loss.item(), rel=close / 10)
    ours, wanted = (
        torch.cat([p.grad.flatten() for p in m.parameters() if p.requires_grad]) for m in (model, adapted)
    )
    assert (ours - wanted).norm() < close * wanted.norm()

    merged = transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "merge-True")
    torch.testing.assert_close(merged(**batch).logits, adapted.float()(**batch).logits, atol=0.02, rtol=0.02)
    assert merged.dtype == torch.float32
    assert merged.generation_config.eos_token_id == [1, 3]  # also the template's end of turn
    assert transformers.AutoTokenizer.from_pretrained(tmp_path / "merge-True").chat_template


def test_adapters_on_convolutions_are_saved_with_the_statistics_and_the_head(tmp_path):
    config = transformers.ResNetConfig(embedding_size=4, hidden_sizes=[8], depths=[1])
    base, images = transformers.ResNetForImageClassification(config), torch.randn(4, 3, 16, 16)
    model = nudged(add_lora(copy.deepcopy(base), 2, also_train=["classifier"]))
    model.train()(images + 1)
    write_model(model, tmp_path, merge=False)
    opened = peft.PeftModel.from_pretrained(base, tmp_path)
    torch.testing.assert_close(opened.eval()(images).logits, model.eval()(images).logits)


def test_only_the_master_needs_the_weights(tmp_path, chats):
    folder = save_model(tmp_path / "model", dtype=torch.bfloat16)

    def outline(task):
        return [(name, t.shape, t.dtype) for name, t in task.model().state_dict().items()]

    whole = outline(load(chats, pretrained=folder, lora_rank=2))
    (folder / "model.safetensors").unlink()
    task = load(chats, pretrained=folder, lora_rank=2)
    assert outline(task) == whole
    with pytest.raises(InputError, match="lacks its weights"):
        task.initialize(task.model())


def test_a_damaged_model_is_refused(tmp_path, chats, llama):
    folder = shutil.copytree(llama, tmp_path / "model")
    tensors = load_file(llama / "model.safetensors")
    save_file(tensors | {"lm_head.weight": torch.zeros(3, 3)}, folder / "model.safetensors")
    with pytest.raises(InputError, match=r'another shape for 1 .*"lm_head\.weight"'):
        load(chats, pretrained=folder).model()
    save_file({k: v for k, v in tensors.items() if "lm_head" not in k}, folder / "model.safetensors")
    with pytest.raises(InputError, match=r'lacks 1 .*"lm_head\.weight"'):
        load(chats, pretrained=folder).model()
    for file in folder.glob("tokenizer*"):
        file.unlink()
    with pytest.raises(InputError, match="tokenizer"):
        load(chats, pretrained=folder)


@pytest.mark.parametrize("kind", ["bert", "bart", "t5", "vit"])
def test_a_model_that_is_not_causal_is_refused(tmp_path, chats, kind):
    transformers.AutoConfig.for_model(kind).save_pretrained(tmp_path / "model")
    with pytest.raises(InputError, match="needs a causal language model"):
        load(chats, pretrained="model")


def test_keys_that_cannot_be_met_are_refused(chats, llama):
    for options, message in [
        ({"lora_rank": 2}, "lora_rank is for a pretrained model"),
        ({"pretrained": llama, "model": "tiny"}, "both say what the model is"),
        ({"pretrained": llama, "dtype": "bfloat16"}, "type of frozen weights"),
        ({"pretrained": llama, "context": 129}, "allows 128"),
    ]:
        with pytest.raises(InputError, match=message):
            load(chats, **options)


def test_the_models_dropout_stays_unless_it_is_given(tmp_path, chats):
    folder = save_model(tmp_path / "model", "gpt2")
    for options, rates in [({}, {0.1}), ({"dropout": 0}, {0})]:
        modules = load(chats, pretrained=folder, **options).model().modules()
        assert {m.p for m in modules if isinstance(m, torch.nn.Dropout) and m.training} == rates


def test_only_fine_tuning_brings_settings(tmp_path, chats, llama):
    (tmp_path / "poem.txt").write_text("Über allen Gipfeln ist Ruh.\n" * 40)
    from_scratch = load(tmp_path / "poem.txt")
    assert (from_scratch.default_settings(()), has_mean_over(from_scratch)) == ({}, False)
    given = ["task.name=text", f"task.root={chats}", f"task.pretrained={llama}", "train.batch_size=2"]
    train = load_run(load_config(None, [*given, "task.lora_rank=2"]))[1].train
    assert (train.optimizer, train.lr, train.rounds, train.eval_every) == ("adamw", 3e-4, 9, 3)
    assert load_run(load_config(None, given))[1].train.lr == 5e-5


@pytest.mark.parametrize("form", ["chat", "completion", "bytes"])
def test_a_run_answers_as_it_was_taught_without_its_data(tmp_path, monkeypatch, form):
    monkeypatch.chdir(tmp_path)
    pairs = {"two?": "it is fünf", "three?": "no"}
    rows = [
        {"messages": chat(q, a)} if form == "chat" else {"prompt": q, "completion": a}
        for q, a in pairs.items()
    ]
    data = write_rows(tmp_path / "rows.jsonl", rows)
    options = {} if form == "bytes" else {"pretrained": save_model(tmp_path / "model").name}
    task = load(data, val_fraction=0, **options)
    trained = task.model()
    optimizer = torch.optim.Adam(trained.parameters(), lr=0.005)
    for _ in range(60):
        optimizer.zero_grad()
        task.loss(trained, batch_of(task)).backward()
        optimizer.step()

    data.unlink()
    monkeypatch.chdir("/")
    language_model = LanguageModel.from_run({"root": data.name, **options}, task.findings.facts)
    model = language_model.build()
    model.load_state_dict(trained.state_dict())
    for question, answer in pairs.items():
        assert language_model.generate(model, question, max_new_tokens=30, temperature=0, seed=0) == answer


def test_a_model_of_bytes_writes_past_its_context_and_exports_with_a_tokenizer(tmp_path):
    language_model = LanguageModel.from_run({"root": "gone.txt", "context": 8}, {})
    model = language_model.build()
    first, same, other = (
        language_model.generate(model, "", max_new_tokens=20, temperature=1, seed=seed) for seed in (0, 0, 1)
    )
    assert first == same != other
    assert len(first) > 8
    language_model.export(model, tmp_path, merge=False)
    tokens = transformers.AutoTokenizer.from_pretrained(tmp_path)("Über  alles\n", return_tensors="pt")
    assert bytes(tokens["input_ids"][0].tolist()) == "Über  alles\n".encode()
    opened = transformers.AutoModelForCausalLM.from_pretrained(tmp_path)
    torch.testing.assert_close(opened(**tokens).logits, model(**tokens).logits)
