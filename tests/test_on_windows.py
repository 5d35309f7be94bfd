"""What Windows does differently, imitated."""

import os
from pathlib import Path
from types import SimpleNamespace

import pytest

import ptsjax
from ptsjax import files
from ptsjax.batch import workers


@pytest.mark.parametrize("held", ["a.csv", "c.csv", "old.csv"])
def test_a_result_that_is_open_is_named_and_nothing_is_mixed(held, tmp_path, monkeypatch):
    def results():
        return {path.name: path.read_bytes() for path in tmp_path.glob("*.csv")}

    def refusing(real):
        def call(*paths, **options):
            if tmp_path / held in map(Path, paths):
                raise PermissionError(13, "Access is denied", str(paths[0]))
            return real(*paths, **options)

        return call

    earlier = dict.fromkeys(("a.csv", "c.csv", "gone.csv", "old.csv"), b"1")
    later, stale = dict.fromkeys(("a.csv", "b.csv", "c.csv"), b"2"), ("gone.csv", "old.csv")
    with files.claim(tmp_path) as folder:
        folder.publish(earlier)
    with monkeypatch.context() as patch, pytest.raises(ptsjax.InputError) as refusal:
        patch.setattr(os, "replace", refusing(os.replace))
        patch.setattr(Path, "unlink", refusing(Path.unlink))
        with files.claim(tmp_path) as folder:
            folder.publish(later, stale)
    assert str(refusal.value).startswith(f"{tmp_path / held}: ") and "close it" in str(
        refusal.value
    )
    with files.claim(tmp_path) as folder:
        assert results() == earlier
        folder.publish(later, stale)
    assert results() == later


def test_no_more_workers_than_windows_allows(monkeypatch):
    asked = []
    pool = SimpleNamespace(submit=lambda _: None)
    monkeypatch.setattr("loky.ProcessPoolExecutor", lambda n, **_: asked.append(n) or pool)
    monkeypatch.setattr(workers, "sys", SimpleNamespace(platform="win32"))
    workers.Workers(SimpleNamespace(description="cpu"), 128)
    assert asked == [61]
