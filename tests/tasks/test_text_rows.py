"""JSON, CSV and Parquet for the text task: what is learned from them, however they were saved."""

import csv
import io
import json
import threading

import pyarrow
import pyarrow.parquet
import pytest
from tiny_language_models import CHATML, chat, load, new_tokenizer, save_model, shown, write_rows

from gradcode.common.errors import InputError
from gradcode.tasks.text import columns, corpus, tables, token_cache
from gradcode.tasks.text.tokenizer import Tokenizer

PAIRS = [
    ("Agent? ", "007"),
    ("Größe; in €, bitte: ", "NA"),
    ('Say "hi"\nnow: ', "null"),
    ("When? ", "2024-01-01"),
    ("How much? ", "1.50"),
]
ROWS = [{"prompt": prompt, "completion": completion} for prompt, completion in PAIRS]
SAMPLES = [f"{prompt}«{completion}<|endoftext|>»" for prompt, completion in PAIRS]
JSON_LINES = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)


def as_csv(delimiter=",", header=("prompt", "completion"), rows=PAIRS):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows([header, *rows])
    return text.getvalue()


@pytest.fixture(scope="module")
def llama(tmp_path_factory):
    return save_model(tmp_path_factory.mktemp("llama"))


FILES = {
    "clean.jsonl": JSON_LINES.encode(),
    "notepad.jsonl": JSON_LINES.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
    "powershell.jsonl": JSON_LINES.replace('"prompt"', '"Prompt "').encode("utf-16"),
    "joined.jsonl": "".join("\ufeff" + line + "\n" for line in JSON_LINES.splitlines()).encode(),
    "array.json": json.dumps(ROWS).encode(),
    "indented.JSON": json.dumps(ROWS, indent=2).encode(),
    "clean.csv": as_csv().encode(),
    "excel.csv": as_csv(";").replace("\n", "\r\n").encode("utf-8-sig"),
    "spaced.csv": as_csv("\t").replace("\t", "\t ").encode(),
    "declared.csv": ("sep=|\n" + as_csv("|")).encode(),
    "unicode.tsv": as_csv("\t").replace("\n", "\r\n").encode("utf-16"),
    "titled.csv": ("My data,\n,\n" + as_csv(header=(" PROMPT", "Completion ")) + ",\n\n").encode(),
    "joined.csv": (as_csv(rows=PAIRS[:2]) + "\ufeff" + as_csv(rows=PAIRS[2:])).encode(),
    "index.csv": as_csv(",", ("", "prompt", "completion", ""), [(7, *pair, "") for pair in PAIRS]).encode(),
}


@pytest.mark.parametrize("name", FILES)
def test_rows_are_the_same_however_they_were_saved(tmp_path, monkeypatch, name):
    monkeypatch.setattr(tables, "JSON_CHUNK", 7)
    (tmp_path / name).write_bytes(FILES[name])
    task = load(tmp_path, val_fraction=0)
    assert shown(task) == SAMPLES
    assert not task.findings.problems


def test_parquet_gives_the_same_samples_as_json(tmp_path, llama):
    rows = [{"messages": chat("two?", "three")}, {"messages": chat("a", "b", "c", "d")}]
    rows[1]["messages"][1]["weight"] = 0
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), tmp_path / "part[1].parquet")
    parquet, lines = (
        shown(load(path, pretrained=llama, val_fraction=0))
        for path in (tmp_path / "part[1].parquet", write_rows(tmp_path / "rows.jsonl", rows))
    )
    assert parquet == lines
    assert [sample.count("«") for sample in parquet] == [1, 1]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", as_csv().encode("cp1252"), "line 3 is not valid utf-8.*save it as UTF-8"),
        ("a.csv", b"text\none\ntwo, three\n", "line 3 has 2 cells, and the header has 1"),
        ("a.csv", b'text\none\n"two\nthree\n', "line 3 has a quote"),
        ("a.csv", b"text,Text\na,b\n", 'two columns called "text"'),
        ("a.csv", b"It was late.\nIt rained.\n", "The first line must name the columns"),
        ("a.csv", b"q;a\n1;2\n", 'has the columns "q", "a".*task.column'),
        ("a.csv", b"text\n", "no rows"),
        ("a.csv", b"text\na\0\n", "line 2 has a zero byte"),
        ("a.jsonl", b'{"text": "a"}\n{"text": "b"\n{"text": "c"}\n', "line 2 is not valid JSON"),
        ("a.jsonl", b'{"text": "a"}\n\n{"text": "b', "line 3 is not valid JSON"),
        ("a.json", b'[{"text": "a"},\n{"text": "b"}', "cut short"),
        ("a.jsonl", b'{"text": "a"}\n{"txt": "b"}\n', 'line 2: it has no "text"'),
        ("a.jsonl", b'{"completion": "a"}\n{"prompt": "b", "completion": "c"}', 'line 1: it has no "prompt"'),
        ("a.jsonl", b'{"text": "a"}\n{"text": {"en": "b"}}\n', 'line 2: "text" must be a text'),
        ("a.jsonl", b'{"text": "a\\ud83d"}\n', "line 1: .*half a character"),
        ("a.jsonl", b'{"messages": [{"role": "bot", "content": "a"}]}\n', 'line 1: .*the role "bot"'),
        ("a.jsonl", b'{"messages": [{"role": "user", "content": "a"}]}\n', "no row to learn from"),
        ("a.parquet", b"PAR1 and no more", "cannot be read as Parquet"),
        ("a.xlsx", b"PK", "save it as CSV"),
    ],
)
def test_a_faulty_file_is_named_with_its_cause(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        load(tmp_path / name)


def test_columns_are_chosen_by_name_and_the_others_are_listed(tmp_path):
    path = write_rows(tmp_path / "a.jsonl", [{"id": 1, "Topic": "sums", "Q": "2+2=", "A": 4}])
    task = load(path, column=["topic", "Q", "A"])
    assert shown(task) == ["sums\n\n2+2=«4<|endoftext|>»"]
    assert [problem.cases for problem in task.findings.problems] == [["id"]]
    assert shown(load(path, column="topic")) == ["s«ums<|endoftext|>»"]
    with pytest.raises(InputError, match=r'no column "topik"\. Did you mean "topic"'):
        load(path, column="topik")


def test_a_key_that_the_first_row_lacks_is_never_dropped(tmp_path, monkeypatch):
    rows = [{"instruction": "a", "output": "b"}, {"instruction": "c", "input": "d", "output": "e"}]
    path = write_rows(tmp_path / "a.jsonl", rows)
    assert shown(load(path, val_fraction=0)) == ["a«b<|endoftext|>»", "c\n\nd«e<|endoftext|>»"]
    monkeypatch.setattr(columns, "ROWS_TO_FIND_COLUMNS", 1)
    with pytest.raises(InputError, match='line 2: it has "input", unlike the first rows'):
        load(path)


def test_a_prompt_ends_as_it_will_in_use_even_inside_a_token(tmp_path, llama):
    path = write_rows(tmp_path / "a.jsonl", [{"prompt": "it is ", "completion": "five"}])
    task, tokenizer = load(path, pretrained=llama), new_tokenizer()
    assert shown(task) == ["<s>it is «five</s>»"]
    assert task.train[0]["input_ids"][task.train[0]["labels"] == -100].tolist() == tokenizer.encode("it is ")


def test_every_answer_of_a_chat_is_learned_as_generation_markers_would_have_it(tmp_path, llama):
    messages = [{"role": "system", "content": "five"}, *chat("five", "five", "and two?", "it is three")]
    sample = load(write_rows(tmp_path / "a.jsonl", [{"messages": messages}]), pretrained=llama).train[0]
    marked = CHATML.replace(
        "{{ m.content }}<|end|>",
        "{% if m.role == 'assistant' %}{% generation %}{{ m.content }}<|end|>{% endgeneration %}"
        "{% else %}{{ m.content }}<|end|>{% endif %}{{ '' }}",
    )
    wanted = new_tokenizer(marked).apply_chat_template(messages, return_assistant_tokens_mask=True)
    assert sample["input_ids"].tolist() == wanted["input_ids"][:-1]  # a newline follows the last end token
    assert (sample["labels"] != -100).tolist() == wanted["assistant_masks"][:-1]


@pytest.mark.parametrize(
    ("template", "samples"),
    [
        (None, ["<s>User: a\nAssistant:« b</s>»\nUser: c\nAssistant:« d</s>»"]),
        (
            "{% for m in messages %}{{ '[%s]' % m.content if m.role == 'user' else m.content }}{% endfor %}",
            ["[a]«b</s>»", "[a]b[c]«d</s>»"],
        ),
        (
            "{% for m in messages %}{{ m.role }}:{{ 'hm ' if loop.last and m.role == 'assistant' }}"
            "{{ m.content }}<|end|>{% endfor %}{{ 'assistant:' if add_generation_prompt }}",
            [
                "user:a<|end|>assistant:«hm b<|end|>»",
                "user:a<|end|>assistant:b<|end|>user:c<|end|>assistant:«hm d<|end|>»",
            ],
        ),
        (
            "{% for m in messages %}{{ m.role }}:{{ m.content }}<|end|>{% endfor %}"
            "{{ 'assistant:hm' if add_generation_prompt }}",
            ["user:a<|end|>assistant:«b<|end|>»user:c<|end|>assistant:«d<|end|>»"],
        ),
    ],
    ids=["none", "no end token", "rewrites earlier turns", "asks in other words"],
)
def test_other_templates_also_teach_each_answer_once_with_an_end(tmp_path, template, samples):
    path = write_rows(tmp_path / "a.jsonl", [{"messages": chat("a", "b", "c", "d")}])
    task = load(path, pretrained=save_model(tmp_path / "model", template=template))
    assert shown(task) == samples
    assert bool(task.findings.problems) == (template is None)


def test_other_spellings_of_a_chat_give_the_same_sample(tmp_path, llama):
    spellings = [
        {"messages": chat("a", "b")},
        {"messages": json.dumps(chat("a", "b"))},
        {"conversations": [{"from": "human", "value": "a"}, {"from": "gpt", "value": "b"}]},
        {"prompt": chat("a"), "completion": chat("a", "b")[1:]},
        {"messages": chat([{"type": "text", "text": "a"}], "b")},
    ]
    (tmp_path / "data").mkdir()
    for number, row in enumerate(spellings):
        write_rows(tmp_path / f"data/{number}.jsonl", [row])
    wanted = "<|start|>user\na<|end|>\n<|start|>assistant\n«b<|end|>»"
    assert shown(load(tmp_path / "data", pretrained=llama, val_fraction=0)) == [wanted] * len(spellings)


def test_what_is_cut_or_left_out_is_counted(tmp_path):
    pairs = [("a", "b"), ("a", "0123456789"), ("0123456789", "b"), ("a", " "), ("", "b"), ("a", None)]
    path = write_rows(tmp_path / "a.jsonl", [{"prompt": p, "completion": c} for p, c in pairs])
    task = load(path, context=6, val_fraction=0)
    assert shown(task) == ["a«b<|endoftext|>»", "a«01234»"]
    counts = [task.findings.facts[f"rows_{key}"] for key in ("truncated", "too_long", "empty")]
    assert counts == [1, 1, 3]
    assert "has 3, the first at line 4" in str(task.findings.problems[-1])


def test_a_long_text_is_learned_whole_in_several_samples(tmp_path):
    task = load(write_rows(tmp_path / "a.jsonl", [{"text": "0123456789"}]), context=5)
    assert shown(task) == ["0«1234»", "4«5678»", "8«9<|endoftext|>»"]


def test_validation_rows_come_from_their_file_or_from_all_over_the_data(tmp_path):
    rows = [{"text": f" {number}"} for number in range(100)]
    task = load(write_rows(tmp_path / "train.jsonl", rows))
    train, val = ([int(text[2:].partition("<")[0]) for text in shown(task, s)] for s in ("train", "val"))
    assert [number // 10 for number in val] == list(range(10))
    assert sorted(train + val) == list(range(100))

    (tmp_path / "dev.csv").write_text("text\n held\n")
    task = load(tmp_path)
    assert (len(task.train), shown(task, "val")) == (100, [" «held<|endoftext|>»"])


def test_a_folder_with_notes_and_a_model_is_not_trained_on_those(tmp_path):
    save_model(tmp_path / "model")
    write_rows(tmp_path / "rows.jsonl", ROWS)
    assert len(load(tmp_path, pretrained="model", val_fraction=0).train) == len(ROWS)
    (tmp_path / "notes.txt").write_text("to do")
    with pytest.raises(InputError, match=r"both running text, as in notes\.txt, and rows"):
        load(tmp_path, pretrained="model")
    (tmp_path / "rows.jsonl").rename(tmp_path / "train.jsonl")
    assert len(load(tmp_path, pretrained="model", val_fraction=0).train) == len(ROWS)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(token_cache, "MIN_BYTES_TO_KEEP", 0)
    return tmp_path / "cache/gradcode/tokens"


def test_kept_tokens_serve_only_the_same_data_and_settings(tmp_path, cache, monkeypatch):
    path = write_rows(tmp_path / "a.jsonl", [{"prompt": "a", "completion": "bcd"}])
    assert shown(load(path)) == ["a«bcd<|endoftext|>»"]
    assert shown(load(path, context=3)) == ["a«bc»"]
    assert shown(load(path, column="completion")) == ["b«cd<|endoftext|>»"]
    write_rows(path, [{"prompt": "a", "completion": "xyz"}])
    assert shown(load(path, context=3)) == ["a«xy»"]
    for file in cache.glob("*/train.tokens"):
        file.write_bytes(file.read_bytes()[:4])
    assert shown(load(path, context=3)) == ["a«xy»"]

    monkeypatch.delattr(Tokenizer, "completion")
    again = load(path, context=3)
    assert (shown(again), again.findings.facts["rows_truncated"]) == (["a«xy»"], 1)


def test_of_several_that_start_together_one_writes_the_tokens(tmp_path, cache):
    (tmp_path / "a.txt").write_text("a")
    together, writers, results = threading.Barrier(4), [], []

    def write(append):
        writers.append(1)
        for number in range(2000):
            append("numbers", [number])

    def read():
        together.wait()
        results.append(token_cache.stored([tmp_path / "a.txt"], [], {"numbers": "int32"}, write))

    threads = [threading.Thread(target=read) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(writers) == 1
    assert [result.arrays["numbers"].tolist() for result in results] == [list(range(2000))] * 4


def test_running_text_is_the_same_when_it_is_read_in_many_chunks(tmp_path, cache, monkeypatch):
    monkeypatch.setattr(corpus, "CHUNK", 16)
    text = "Über allen Gipfeln\nist Ruh\n" * 20 + "no line end"
    (tmp_path / "a.txt").write_text(text, "utf-16", newline="\r\n")
    assert bytes(load(tmp_path / "a.txt", val_fraction=0).train.tokens) == (text + "\n").encode()
    (tmp_path / "a.txt").write_bytes(text.encode() + b"\n\xe9")
    with pytest.raises(InputError, match="line 42 is not valid utf-8, at column 1"):
        load(tmp_path / "a.txt").findings.raise_errors()


@pytest.mark.parametrize(("content", "ending"), [(JSON_LINES, "jsonl"), (as_csv("\t"), "csv")])
def test_a_table_that_is_named_as_text_is_not_fine_tuned_on_unasked(tmp_path, llama, content, ending):
    (tmp_path / "rows.txt").write_text(content, "utf-16")
    with pytest.raises(InputError, match=f"looks like a table.*ending .{ending}"):
        load(tmp_path / "rows.txt", pretrained=llama)
    assert "form" not in load(tmp_path / "rows.txt", pretrained=llama, context=8, column=False).findings.facts
