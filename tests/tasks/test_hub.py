"""Finding a pretrained model, against a stand-in for the hub on loopback."""

import hashlib
import json
import logging
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from huggingface_hub import constants

from gradcode.common.errors import InputError
from gradcode.common.memory import usable_memory
from gradcode.tasks import hub as hub_module
from gradcode.tasks import hub_download
from gradcode.tasks.hub import find_pretrained

OLD, NEW = "a" * 40, "b" * 40
CONFIG = {"model_type": "gpt2", "architectures": ["GPT2LMHeadModel"]}
WHOLE = {"config.json": CONFIG, "model.safetensors": "weights"}


def content(value):
    return (value if isinstance(value, str) else json.dumps(value)).encode()


class Handler(BaseHTTPRequestHandler):
    """Serves the one model "org/model", as the hub's API does."""

    def do_GET(self):
        hub, parts = self.server, self.path.partition("?")[0].strip("/").split("/")
        hub.requests.append(self.path)
        asks_info = parts[0] == "api"
        parts = parts[2:] if asks_info else parts
        if hub.silent:
            hub.closing.wait()
        elif hub.down:
            self.answer(503)
        elif parts[:2] != ["org", "model"]:
            self.answer(401, {"X-Error-Code": "RepoNotFound"})
        elif (commit := {"main": hub.main, OLD: OLD, NEW: NEW}.get(parts[3])) is None:
            self.answer(404, {"X-Error-Code": "RevisionNotFound"})
        elif asks_info:
            files = [{"rfilename": name} for name in hub.files]
            self.answer(200, body=content({"id": "org/model", "sha": commit, "siblings": files}))
        elif hub.gated:
            self.answer(401, {"X-Error-Code": "GatedRepo"})
        else:
            body = content(hub.files["/".join(parts[4:])])
            self.answer(200, {"X-Repo-Commit": commit, "ETag": f'"{hashlib.sha1(body).hexdigest()}"'}, body)

    do_HEAD = do_GET

    def answer(self, status, headers=None, body=b""):
        self.send_response(status)
        for name, value in {**(headers or {}), "Content-Length": len(body)}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    """The constants are those that HF_ENDPOINT and HF_HOME set when the library is imported."""
    hub = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    hub.files, hub.main, hub.requests, hub.closing = dict(WHOLE), OLD, [], threading.Event()
    hub.gated = hub.down = hub.silent = False
    threading.Thread(target=hub.serve_forever, args=[0.01], daemon=True).start()
    endpoint = f"http://127.0.0.1:{hub.server_port}"
    monkeypatch.setattr(constants, "ENDPOINT", endpoint)
    template = endpoint + "/{repo_id}/resolve/{revision}/{filename}"
    monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(constants, "HF_ASSETS_CACHE", str(tmp_path / "assets"))
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_IMPLICIT_TOKEN", True)
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_TELEMETRY", True)
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    monkeypatch.chdir(tmp_path)
    yield hub
    hub.closing.set()
    switch_off(hub)


def switch_off(hub):
    hub.shutdown()
    hub.server_close()


def find(name="org/model", revision=None, base="data"):
    return find_pretrained(name, revision, Path(base))


def refusal(*arguments):
    with pytest.raises(InputError) as caught:
        find(*arguments)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def files_in(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


def write(folder, files):
    folder.mkdir(parents=True)
    for name, value in files.items():
        (folder / name).write_bytes(content(value))
    return folder


def test_only_descriptions_and_the_weights_that_the_index_lists_are_downloaded(server, capfd):
    wanted = {
        "config.json": CONFIG,
        "model.safetensors.index.json": {
            "weight_map": {"a": "model-1.safetensors", "b": "model-2.safetensors"}
        },
        **dict.fromkeys(["model-1.safetensors", "model-2.safetensors", "tokenizer.model", "merges.txt"], "x"),
        **dict.fromkeys(["chat_template.jinja", "additional_chat_templates/tools.jinja"], "y"),
    }
    others = ["modeling.py", "pytorch_model.bin", "onnx/config.json", "custom_generate/generate.py"]
    server.files = wanted | dict.fromkeys(
        [*others, "consolidated.safetensors", "original/tokenizer.model"], "z"
    )
    found = find()
    assert (found.revision, found.has_weights, files_in(found.folder)) == (OLD, True, set(wanted))
    assert capfd.readouterr() == ("", "")


def test_a_pinned_commit_stays_when_the_branch_moves_and_asks_nothing_once_cached(server):
    first = find()
    server.main = NEW
    assert find().revision == NEW
    server.requests.clear()
    assert (find(revision=OLD), server.requests) == (first, [])
    (first.folder / "model.safetensors").unlink()
    assert files_in(find(revision=OLD).folder) == set(WHOLE)


def test_the_cache_serves_while_the_hub_is_out_of_reach(server):
    first = find()
    server.down = True
    assert find() == first
    switch_off(server)
    assert find() == first


def test_a_model_that_another_program_downloaded_serves_too(server, tmp_path):
    write(tmp_path / "cache/models--org--model/snapshots" / OLD, WHOLE)
    switch_off(server)
    assert find(revision=OLD).revision == OLD


def test_each_refusal_of_the_hub_has_its_way_out(server):
    assert "Check the name" in refusal("org/modle")
    assert 'has no revision "v9"' in refusal("org/model", "v9")
    assert "does not exist" in refusal("./models/mine")
    server.gated = True
    assert "is gated" in refusal() and "HF_TOKEN" in refusal()


def test_without_a_network_there_is_one_attempt(server, monkeypatch):
    server.down = True
    assert "(HTTP 503). Check the network" in refusal() and len(server.requests) == 1
    server.silent = True
    monkeypatch.setattr(hub_download, "ANSWER_SECONDS", 0.05)
    assert "Timeout" in refusal()
    switch_off(server)
    assert "Check the network" in refusal("org/model", OLD)
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    assert "HF_HUB_OFFLINE is set" in refusal()


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"config.json": CONFIG, "pytorch_model.bin": "x"}, "safetensors format"),
        (
            {
                "config.json": CONFIG,
                "model.safetensors.index.json": {"weight_map": {"a": "a.bin"}},
                "a.bin": "x",
            },
            "safetensors format",
        ),
        ({"model.gguf": "x"}, "has no config.json"),
        (WHOLE | {"config.json": "<html>"}, "not valid JSON"),
        (WHOLE | {"config.json": CONFIG | {"quantization_config": {"bits": 4}}}, "is quantized"),
        ({"adapter_config.json": {}, "adapter_model.safetensors": "x"}, "holds adapters"),
        (
            WHOLE
            | {"config.json": CONFIG | {"architectures": ["Own"], "auto_map": {"AutoModel": "own.Own"}}},
            "needs code from its own repository (auto_map in config.json)",
        ),
        (
            WHOLE
            | {"tokenizer_config.json": {"tokenizer_class": "Own", "auto_map": {"AutoTokenizer": ["o.Own"]}}},
            "needs code from its own repository (auto_map in tokenizer_config.json)",
        ),
    ],
)
def test_an_unusable_model_is_refused_before_its_weights_are_downloaded(server, files, message):
    server.files = files
    assert message in refusal()
    assert not [path for path in server.requests if path.endswith((".safetensors", ".bin", ".gguf"))]


def test_settings_that_lead_to_code_are_taken_out_of_a_copy(server, tmp_path):
    labels = {"label2id": {"auto_map": 0}}
    risky = {"attn_implementation": "someone/kernel", "experts_implementation": "someone/kernel"}
    config = CONFIG | labels | risky | {"auto_map": {"AutoModel": "own.Own"}, "text_config": risky}
    server.files["config.json"] = config | {"transformers_weights": "adapter_model.bin"}
    local = write(tmp_path / "mine", server.files | {"own.py": "raise SystemExit"})
    for found in (find(), find("mine"), find("mine")):
        assert json.loads((found.folder / "config.json").read_text()) == CONFIG | labels | {"text_config": {}}
        assert files_in(found.folder) == set(WHOLE)
        assert (found.folder / "model.safetensors").read_text() == "weights"
    assert find().folder.parts[-3:] == ("models--org--model", "snapshots", OLD)
    assert (find("mine").source, json.loads((local / "config.json").read_text())["auto_map"]) == (
        str(local),
        config["auto_map"],
    )


def test_a_long_download_says_what_it_is_doing(server, monkeypatch, caplog):
    monkeypatch.setattr(hub_download, "MIN_BYTES_TO_ANNOUNCE", 1000)
    monkeypatch.setattr(hub_download, "PROGRESS_SECONDS", 0)
    monkeypatch.setattr(hub_download.log, "handlers", [caplog.handler])
    server.files["model.safetensors"] = "x" * 2000
    with caplog.at_level(logging.INFO, hub_download.log.name):
        find()
    assert "downloading model.safetensors of org/model (2.0 kB)" in caplog.messages
    assert "downloading model.safetensors of org/model: 100%" in caplog.messages


def test_a_folder_is_tried_under_the_data_first_and_may_lack_its_weights(server, tmp_path):
    write(tmp_path / "org/model", WHOLE)
    write(tmp_path / "data/org/model", {"config.json": CONFIG, "pytorch_model.bin": "x"})
    beside, under = find(base="elsewhere"), find(revision=OLD)
    assert (beside.revision, beside.has_weights, beside.source) == (None, True, str(tmp_path / "org/model"))
    assert (under.revision, under.has_weights, server.requests) == (None, False, [])
    with pytest.raises(InputError, match="lacks its weights"):
        under.require_weights()
    assert "is a file" in refusal("org/model/config.json")


def test_a_model_beyond_the_memory_of_a_cgroup_above_is_refused(server, tmp_path, monkeypatch):
    write(tmp_path / "v2/pod", {"memory.max": "2000000\n"})
    write(tmp_path / "v2/pod/box", {"memory.max": "max\n", "own": "0::/pod/box\n"})
    write(tmp_path / "v1/memory", {"memory.limit_in_bytes": "3000\n", "own": "3:cpu:/a\n4:memory:/a\n"})
    assert usable_memory(tmp_path / "v1", tmp_path / "v1/memory/own") == 3000
    limit = usable_memory(tmp_path / "v2", tmp_path / "v2/pod/box/own")
    monkeypatch.setattr(hub_module, "usable_memory", lambda: limit)
    find().check_memory(2_000_000)
    with pytest.raises(InputError, match=r"at least 3\.0 MB of memory, and this process may use 2\.0 MB"):
        find().check_memory(3_000_000)
