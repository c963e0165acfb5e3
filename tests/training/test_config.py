import pytest

from gradcode.common.errors import InputError
from gradcode.training.config import Config
from gradcode.training.config_file import load_config

CLEAN = """# réglages
[task]
name = "digits"

[train]
lr = 0.001
optimizer = "adamw"
batch_size = "full"

[cluster]
deadline = 0.25
max_deadline = 2
"""


def load(tmp_path, content, *overrides):
    path = tmp_path / "run.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_config(path, overrides)


@pytest.mark.parametrize(
    "saved",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        b"\xfe\xff" + CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("0.001", "1e-3"),
        CLEAN.replace("0.001", '"1E-3"'),
        CLEAN.replace("0.25", '"250ms"').replace("= 2\n", '= "2 S"\n'),
        CLEAN.replace("adamw", "AdamW").replace("full", " FULL"),
    ],
)
def test_a_file_means_the_same_however_it_was_saved(tmp_path, saved):
    config = load(tmp_path, saved)
    assert config == load(tmp_path, CLEAN)
    assert (config.train.lr, config.train.optimizer, config.cluster.deadline) == (0.001, "adamw", 0.25)


def test_an_override_is_toml_or_else_a_string(tmp_path):
    config = load(
        tmp_path, CLEAN, "train.lr=1e-2", "task.root=a b=c", "task.sizes=[1, 2]", "cluster.deadline=Auto"
    )
    assert (config.train.lr, config.cluster.deadline) == (0.01, "auto")
    assert config.task.options == {"root": "a b=c", "sizes": [1, 2]}


@pytest.mark.parametrize("off", ["off", '"OFF"', "false"])
@pytest.mark.parametrize(
    "key", ["train.clip", "train.two_track", "train.eval_every", "coding.bucket", "cluster.wait_timeout"]
)
def test_what_a_saved_run_had_on_can_be_turned_off(tmp_path, key, off):
    section, name = key.split(".")
    saved = tmp_path / "config.json"
    saved.write_text(load_config(None, ["train.optimizer=adam", "coding.codec=qsgd", f"{key}=2"]).to_json())
    assert getattr(getattr(load_config(saved), section), name) == 2
    saved.write_text(load_config(saved, [f"{key}={off}"]).to_json())
    assert getattr(getattr(load_config(saved), section), name) is None


def test_workers_read_back_the_same_config(tmp_path):
    config = load(tmp_path, CLEAN, "task.limit=inf", "task.deep.key=1")
    assert Config.model_validate_json(config.to_json()) == config


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[train]\nlearning_rate = 1", 'unknown key "train.learning_rate". Did you mean "train.lr"?'),
        ("[train]\nround = 1", 'unknown key "train.round". Did you mean "train.rounds"?'),
        ("[train]\nbits = 1", 'Did you mean "coding.bits"?'),
        ("rounds = 1", 'Did you mean "train.rounds"?'),
        ("[trian]\nrounds = 1", 'unknown key "trian". Did you mean "train"?'),
        ("\r\n", "the file is empty"),
        ("train = 1", '"train" must be a table'),
        ("[train]\nrounds = 1.5", "train.rounds must be a whole number, 1 or more, not 1.5."),
        ("[train]\nrounds = true", "train.rounds must be a whole number, 1 or more, not true."),
        ("[train]\nlr = nan", "train.lr must be a number above 0"),
        ("[train]\nbatch_size = 0", 'train.batch_size must be a whole number, 1 or more, or "full", not 0.'),
        ('[train]\noptimizer = "lion"', 'train.optimizer must be one of "sgd", "adam", "adamw", not "lion".'),
        ('[cluster]\ndeadline = "soon"', 'cluster.deadline must be "auto" or a duration'),
        ("[cluster]\ndeadline = 2s", "deadline = 2s. Words and durations need straight quotes"),
        (
            "[cluster]\ndeadline = 9\nmax_deadline = 5",
            "cluster.deadline (9 s) is longer than cluster.max_deadline",
        ),
        ('[coding]\ncodec = "qsgd"\nbits = 1', "coding.bits is 1, and the codec qsgd takes 2 to 32."),
        ("[coding]\ndownlink_bits = 16", "coding.downlink_bits must be from 0.0625 to 8, or 32, not 16."),
        ("[coding]\nbucket = 512", 'coding.bucket is for the codec "qsgd"'),
        ("[train]\ntwo_track = 1", 'train.two_track is for "adam"'),
        ("[task]\nsince = 2020-01-01", "task.since"),
        (CLEAN.encode("cp1252"), "line 1 is not valid utf-8, at column"),
    ],
)
def test_a_fault_gives_one_line_that_names_the_file_and_the_key(tmp_path, content, message):
    with pytest.raises(InputError) as caught:
        load(tmp_path, content)
    assert str(caught.value).startswith(f"{tmp_path / 'run.toml'}: ")
    assert message in str(caught.value)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("train.rounds", "is not KEY=VALUE"),
        ("train.lr.x=1", "is a value"),
        ("train.lr=x", "--set: train.lr must"),
    ],
)
def test_a_faulty_override_is_blamed_on_the_flag(tmp_path, override, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, CLEAN, override)
