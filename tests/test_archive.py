"""The archive file, and labels as plain values."""

import datetime as dt
import os
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from cellreg.errors import CellRegError, CellRegWarning
from cellreg.storage import archive
from cellreg.storage.labels import decode_index, encode_index

STATE = {
    "plain": [None, True, 1, 2**70, 0.1, float("nan"), -float("inf"), "µ\ud800", {}],
    "like a tag": {"$array": {"$float": "nan"}},
    "arrays": [np.arange(6.0).reshape(2, 3).T, np.array([True]), np.empty((0, 2)), np.array(3)],
}


@pytest.fixture
def path(tmp_path):
    archive.write(tmp_path / "fit", STATE)
    return tmp_path / "fit"


def test_round_trip(path):
    assert repr(archive.read(path)) == repr(STATE)
    assert os.listdir(path.parent) == ["fit"]


@pytest.mark.skipif(os.name != "posix", reason="POSIX permissions and links")
def test_permissions_and_links(path):
    (path.parent / "ordinary").touch()
    assert path.stat().st_mode == (path.parent / "ordinary").stat().st_mode
    path.chmod(0o600)
    (path.parent / "link").symlink_to(path)
    archive.write(path.parent / "link", {})
    assert archive.read(path) == {} and path.stat().st_mode & 0o777 == 0o600


def test_a_failure_leaves_the_old_file(path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    for value in (np.array([None]), {1: 2}, print):
        with pytest.raises(TypeError, match="plain values"):
            archive.write(path, {"a": value})
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(CellRegError, match="No space left"):
        archive.write(path, {})
    assert path.read_bytes() == before and os.listdir(path.parent) == ["fit"]


def test_bad_paths(tmp_path):
    for target in (tmp_path / "no" / "fit", tmp_path):
        with pytest.raises(CellRegError, match="Cannot write"):
            archive.write(target, {})
        with pytest.raises(CellRegError, match="Cannot read"):
            archive.read(target)
    with pytest.raises(CellRegError, match="must be text"):
        archive.read(None)


def test_damage_is_never_silent(path):
    whole = path.read_bytes()
    for at in range(0, len(whole), 7):
        path.write_bytes(whole[:at])
        with pytest.raises(CellRegError, match="truncated or damaged"):
            archive.read(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            found = archive.read(path)
        except CellRegError:
            continue
        assert repr(found) == repr(STATE)


@pytest.mark.parametrize("shape", [(10**15,), (10**30, 0), (2**62, 4), (-2, -3), (5,), (7,), "(6,"])
def test_an_array_must_fill_its_shape(path, shape):
    header = f"{{'descr': '<f8', 'fortran_order': False, 'shape': {shape}}}\n".encode()
    with zipfile.ZipFile(path, "w") as other:
        other.writestr("state.json", '{"cellreg": {"a": {"$array": "a.npy"}}}')
        other.writestr("a.npy", b"\x93NUMPY\x01\x00" + len(header).to_bytes(2, "little") + header + bytes(48))
    with pytest.raises(CellRegError, match="truncated or damaged"):
        archive.read(path)


def test_foreign_files(path):
    path.write_text("a,b\n1,2\n")
    with pytest.raises(CellRegError, match="not a saved cellreg fit"):
        archive.read(path)
    for member in ("other.txt", "state.json"):
        with zipfile.ZipFile(path, "w") as other:
            other.writestr(member, "[]")
        with pytest.raises(CellRegError, match="not a saved cellreg fit"):
            archive.read(path)


DAYS = pd.date_range("2021-10-30", periods=3, name="day")
MIXED = [1, "a", None, 2.5, (1, ("b",)), dt.date(2020, 1, 2), DAYS[0], pd.NA, Decimal("1.10"), b"x", pd.Interval(0, 1)]


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(2, 20, 3, name=("a", 1)),
        pd.Index([3, 3, 2**63], dtype="uint64"),
        pd.Index([0.5, np.nan], dtype="float32"),
        pd.Index([True, False]),
        pd.Index([1, None], dtype="Int64"),
        pd.Index(["a", None, "µ"], name=0),
        pd.Index(["a", None], dtype="string"),
        pd.Index([], dtype=object),
        pd.Index(MIXED, dtype=object),
        pd.Index([(1, 2), (3, 4)], tupleize_cols=False),
        DAYS,
        DAYS.as_unit("s").insert(1, pd.NaT),
        pd.date_range("2021-10-31", periods=5, freq="h", tz="Europe/Brussels"),
        DAYS.tz_localize("UTC"),
        DAYS.tz_localize(dt.timezone(dt.timedelta(hours=-3.5))),
        DAYS - DAYS[0],
        DAYS.to_period("M"),
        DAYS.to_period("Q").insert(0, pd.NaT),
        pd.interval_range(0, 3, closed="left"),
        pd.IntervalIndex.from_breaks(DAYS),
        pd.CategoricalIndex(["b", None], categories=["c", "b"], ordered=True),
        pd.MultiIndex.from_arrays([["a", None, "a"], DAYS], names=["who", None]),
    ],
)
def test_index_round_trip(index, path):
    archive.write(path, encode_index(index))
    found = decode_index(archive.read(path))
    pd.testing.assert_index_equal(found, index, exact=True)
    assert getattr(found, "freq", None) == getattr(index, "freq", None)


def test_unknown_labels_become_text():
    with pytest.warns(CellRegWarning, match="stored as text"):
        assert decode_index(encode_index(pd.Index([Ellipsis, 1]))).tolist() == ["Ellipsis", 1]
