import os
from pathlib import Path

import pytest

from neurotpst import InputError
from neurotpst.files.atomic import check_outputs, staged


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def write_new(paths, remove=(), then=lambda: None):
    with staged(paths, remove) as temporary:
        for path in paths:
            temporary[path].write_text("new")
        then()


@pytest.mark.parametrize("link", [Path.symlink_to, Path.hardlink_to])
def test_an_input_is_known_through_a_link(tmp_path, link):
    (tmp_path / "in").write_text("scan")
    link(tmp_path / "out", tmp_path / "in")
    for output, source in (("out", "in"), ("in", "out"), (f"../{tmp_path.name}/in", "in")):
        with pytest.raises(InputError, match="overwrite the input"):
            check_outputs([tmp_path / output], [None, tmp_path / source])


@pytest.mark.parametrize(
    ("names", "cause"),
    [(["no/a"], "no folder"), (["."], "a folder"), (["a" * 300], "too long"), (["a", "a"], "Two")],
)
def test_what_cannot_be_written_is_found_out_first(tmp_path, names, cause):
    with pytest.raises(InputError, match=cause):
        check_outputs([tmp_path / name for name in names])
    assert not contents(tmp_path)


def test_too_long_a_name_is_found_where_exists_does_not_raise(tmp_path, monkeypatch):
    """As from Python 3.14 on."""
    monkeypatch.setattr(Path, "exists", lambda path: os.access(path, os.F_OK))
    with pytest.raises(InputError, match="too long"):
        check_outputs([tmp_path / ("a" * 300)])


def test_a_failure_leaves_earlier_files_as_they_were(tmp_path):
    for name in ("a", "stale"):
        (tmp_path / name).write_text("old")
    with pytest.raises(ZeroDivisionError):
        write_new([tmp_path / "a", tmp_path / "b"], [tmp_path / "stale"], lambda: 1 / 0)
    assert contents(tmp_path) == {"a": "old", "stale": "old"}
    write_new([tmp_path / "a", tmp_path / "b"], [tmp_path / "stale"])
    assert contents(tmp_path) == {"a": "new", "b": "new"}


def test_an_interrupt_between_two_moves_does_not_mix_runs(tmp_path, monkeypatch):
    def move_and_interrupt(source, target):
        monkeypatch.undo()
        source.replace(target)
        raise KeyboardInterrupt

    (tmp_path / "b").write_text("old")
    monkeypatch.setattr(Path, "replace", move_and_interrupt)
    with pytest.raises(KeyboardInterrupt):
        write_new([tmp_path / "a", tmp_path / "b"])
    assert contents(tmp_path) == {"a": "new", "b": "new"}


def test_outputs_are_staged_in_a_folder_with_the_usual_permissions(tmp_path):
    (tmp_path / "usual").mkdir()
    with staged([tmp_path / "a"]) as temporary:
        temporary[tmp_path / "a"].touch()
        assert (
            temporary[tmp_path / "a"].parent.stat().st_mode == (tmp_path / "usual").stat().st_mode
        )
