import runpy
from pathlib import Path

import pytest

Journal = runpy.run_path(Path(__file__).parents[2] / "bench/race_journal.py")["Journal"]


def test_a_race_cut_off_at_any_byte_repeats_only_the_unfinished_heat(tmp_path):
    path = tmp_path / "heats.jsonl"
    Journal(path).once(("wan", 0), lambda: "first")
    start = path.stat().st_size
    Journal(path).once(("wan", 1), lambda: "second")
    whole = path.read_bytes()
    for cut in range(start, len(whole)):
        path.write_bytes(whole[:cut])
        assert Journal(path).once(("wan", 1), lambda: "again") == "again"
        assert [Journal(path).once(("wan", seed), pytest.fail) for seed in (0, 1)] == ["first", "again"]


@pytest.mark.parametrize("text", ["notes", "notes\n", '{"wan": {}}\n', "1\n"])
def test_another_file_is_refused_and_left_alone(tmp_path, text):
    path = tmp_path / "race.json"
    path.write_text(text)
    with pytest.raises(ValueError, match="not a race's journal"):
        Journal(path)
    assert path.read_text() == text
