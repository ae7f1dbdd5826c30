from contextlib import ExitStack
from pathlib import Path

import pytest

from alcmv_stream._utils import storage
from alcmv_stream.errors import InputError, ServiceError


@pytest.fixture
def held(tmp_path, monkeypatch):
    """A file as Windows treats one that Excel has open: it can be neither written to nor replaced."""
    path, replace, open_ = tmp_path / "a.nii.gz", Path.replace, Path.open
    path.write_text("old")

    def refuse():
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(Path, "replace", lambda own, to: refuse() if to == path else replace(own, to))
    monkeypatch.setattr(
        Path,
        "open",
        lambda own, mode="r", *a, **k: refuse() if (own, mode) == (path, "r+b") else open_(own, mode, *a, **k),
    )
    monkeypatch.setattr(storage, "_REPLACE_PAUSE", 0)
    return path


def contents(folder):
    return {file.name: file.read_text("utf-8") for file in folder.iterdir()}


def test_a_held_file_is_noticed_before_the_work(held):
    with pytest.raises(InputError, match="open in another program"):
        storage.refuse_overwrite(held, True)


def test_finished_work_is_kept_when_its_name_is_held(held, tmp_path):
    def write():
        with ExitStack() as results:
            for path in (tmp_path / "b.csv", held, tmp_path / "c.csv"):
                results.enter_context(storage.atomic_write(path)).write_text("new")

    with pytest.raises(ServiceError, match=r"the result is in .*a-2\.nii\.gz"):
        write()
    assert contents(tmp_path) == {"a.nii.gz": "old", "a-2.nii.gz": "new", "b.csv": "new", "c.csv": "new"}


@pytest.mark.parametrize(
    ("name", "kept"),
    [("r-vl.stc", "r-2-vl.stc"), ("r-lh.stc", "r-2-lh.stc"), ("p.1-src.fif", "p.1-2-src.fif"), ("rest", "rest-2")],
)
def test_the_name_that_work_is_kept_under_ends_as_its_format_must(name, kept, tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "_REPLACE_PAUSE", 0)
    (tmp_path / name).mkdir()  # no file can replace a folder
    with pytest.raises(storage.ReplaceError), storage.atomic_write(tmp_path / name) as draft:
        draft.write_text("new")
    assert (tmp_path / kept).read_text("utf-8") == "new"


def test_unfinished_work_and_caches_leave_nothing(held, tmp_path):
    with pytest.raises(ZeroDivisionError), storage.atomic_write(tmp_path / "b.csv") as draft:
        draft.write_text("half") / 0
    with pytest.raises(PermissionError), storage.atomic_write(held, keep=False) as draft:
        draft.write_text("new")
    assert contents(tmp_path) == {"a.nii.gz": "old"}
