import math

import pytest
import torch
import transformers
from local import Local
from safetensors.torch import load_file, save_file
from tokenizers import ByteLevelBPETokenizer, Tokenizer, models, pre_tokenizers

from gradcode.common.errors import InputError
from gradcode.tasks.loading import load_task
from gradcode.training.evaluation import evaluate

TEXT = "Über allen Gipfeln ist Ruh,\nin allen Wipfeln spürest du kaum einen Hauch.\n" * 40


def load(root, **options):
    return load_task("text", {"root": str(root), **options})


def test_a_tiny_gpt2_learns_shakespeare_and_reports_perplexity(data):
    task = load(data("tinyshakespeare"), eval_samples=100)
    assert task.findings.facts["tokens"] + task.findings.facts["validation_tokens"] == 1_115_394
    local = Local(
        task,
        "train.optimizer=adamw",
        "train.lr=0.003",
        "train.warmup=10",
        "train.clip=1",
        "train.batch_size=16",
        workers=2,
    )
    local.run(100)
    scores = evaluate(task, local.trainer.export())
    assert scores["loss"] < 3.1  # letter frequencies alone give 3.3
    assert scores["perplexity"] == pytest.approx(math.exp(scores["loss"]))


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")])
def test_text_is_the_same_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "poem.txt").write_text(TEXT, encoding, newline=newline)
    task = load(tmp_path / "poem.txt", context=10)
    assert bytes(task.train.tokens) + bytes(task.val.tokens) == TEXT.encode()
    assert bytes(task.train[1].tolist()) == TEXT.encode()[10:21]


def test_files_named_for_a_split_make_it(tmp_path):
    for name, text in {
        "wiki.training1.raw": TEXT,
        "wiki.valid.raw": "v\n" * 50,
        "wiki.test.raw": "t",
        "README.md": "r",
    }.items():
        (tmp_path / name).write_text(text)
    task = load(tmp_path)
    assert (bytes(task.train.tokens), bytes(task.val.tokens)) == (TEXT.encode(), b"v\n" * 50)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.encode("cp1252"), "line 1 is not valid utf-8"),
        (b"PK\3\4\0\0" * 99, "binary"),
        (b"short", "too few"),
    ],
    ids=["code page", "binary", "short"],
)
def test_a_file_that_is_no_use_is_named(tmp_path, content, message):
    (tmp_path / "poem.txt").write_bytes(content)
    with pytest.raises(InputError, match=f"poem.txt.*{message}"):
        load(tmp_path / "poem.txt").findings.raise_errors()


def test_the_largest_size_is_the_124_million_configuration(tmp_path):
    (tmp_path / "poem.txt").write_text(TEXT)
    with torch.device("meta"):
        model = load(tmp_path, model="gpt2").model()
    model.tie_weights()  # which early releases of transformers 5 leave out on this device
    assert sum(p.numel() for p in model.parameters()) == 124_439_808


@pytest.mark.parametrize("files", ["tokenizer.json", "vocab.json"])
def test_a_local_checkpoint_and_its_tokenizer_give_transformers_own_loss(tmp_path, files):
    (tmp_path / "poem.txt").write_text(TEXT)
    config = transformers.GPT2Config(
        vocab_size=300, n_positions=32, n_embd=16, n_layer=1, n_head=2, initializer_range=0.5
    )
    source = transformers.GPT2LMHeadModel(config).eval()
    source.save_pretrained(tmp_path / "start")
    with pytest.raises(InputError, match=r"task\.tokenizer"):
        load(tmp_path / "poem.txt", checkpoint="start")
    tokenizer = ByteLevelBPETokenizer()
    tokenizer.train_from_iterator(
        [TEXT], vocab_size=290, special_tokens=["<|endoftext|>"], show_progress=False
    )
    tokenizer.save(str(tmp_path / "start" / files)) if files == "tokenizer.json" else tokenizer.save_model(
        str(tmp_path / "start")
    )

    task = load(tmp_path / "poem.txt", checkpoint="start", context=16)
    assert [*task.train.tokens, *task.val.tokens] == tokenizer.encode(TEXT).ids
    model, batch = task.model(), task.train[0][None]
    task.initialize(model)
    tensors = load_file(tmp_path / "start/model.safetensors")
    save_file({k: v for k, v in tensors.items() if "ln_f" not in k}, tmp_path / "start/model.safetensors")
    with pytest.raises(InputError, match="lacks 2 tensors"):
        task.initialize(task.model())
    assert model.lm_head.weight is model.transformer.wte.weight
    torch.testing.assert_close(task.loss(model, batch), source(input_ids=batch, labels=batch).loss)


def test_a_tokenizer_needs_only_the_words_of_its_text(tmp_path):
    (tmp_path / "moves.txt").write_text("up down down\n" * 10)
    tokenizer = Tokenizer(models.WordLevel({"up": 0, "down": 1}))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    tokenizer.save(str(tmp_path / "tokenizer.json"))
    task = load(tmp_path / "moves.txt", tokenizer="tokenizer.json", context=5)
    assert task.train[0].tolist() == [0, 1, 1, 0, 1, 1]
