"""Saved results: old files open whole, and bad ones get a clear error."""

import json
import os
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cipy
from cipy.inference.estimator import Estimator
from tests.methods import CASES, SAVED, numbers


@pytest.fixture
def saved(tmp_path):
    CASES["copula"].fit().save(path := tmp_path / "fit.cipy")
    return path


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["manifest.json"])
    change(manifest, members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (members | {"manifest.json": json.dumps(manifest)}).items():
            archive.writestr(name, data)


def test_every_case_has_a_saved_file():
    assert {path.name.partition(".")[0] for path in SAVED.glob("*.cipy")} == set(CASES)


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.cipy")), ids=lambda path: path.stem)
def test_released_files_give_their_numbers_without_fitting(path, monkeypatch):
    res = cipy.load(path)
    assert isinstance(res._estimator, Estimator)
    monkeypatch.setattr(type(res._estimator), "solve", None)
    expected = json.loads(path.with_suffix(".json").read_text())
    assert_allclose(numbers(res), expected, rtol=1e-5, atol=1e-6)
    assert "Outcome:" in str(res.summary())


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: b"y,d,z\n1,0,1\n",
        lambda data: data[: len(data) // 2],
        lambda data: data[:5000] + bytes([data[5000] ^ 1]) + data[5001:],
    ],
    ids=["empty", "another file", "cut short", "one bit"],
)
def test_a_damaged_file(saved, damage):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(cipy.CipyError, match="fit.cipy is damaged"):
        cipy.load(saved)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda manifest, members: manifest.update(version=99), "version 99.*upgrade cipy"),
        (lambda manifest, members: manifest.pop("draws"), "damaged"),
        (lambda manifest, members: members.pop("arrays/0.npy"), "damaged"),
    ],
    ids=["newer", "missing key", "missing array"],
)
def test_a_newer_or_incomplete_file(saved, change, message):
    rewrite(saved, change)
    with pytest.raises(cipy.CipyError, match=message):
        cipy.load(saved)


def test_loading_and_summarising_evaluate_no_formula(saved, tmp_path):
    marker = tmp_path / "evaluated"
    formula = f"y ~ d | z + I(x1 + len(str(open({str(marker)!r}, 'w'))))"
    rewrite(saved, lambda manifest, members: manifest["design"]["Design"].update(formula=formula))
    res = cipy.load(saved)
    assert "ATE" in str(res.summary()) and len(res.qte(where="x1 > 0")) and not marker.exists()


def test_a_failed_save_leaves_the_old_file_whole(saved, monkeypatch):
    before, res = saved.read_bytes(), CASES["copula"].fit(seed=1)

    def full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        res.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_a_users_function_must_be_passed_again_only_for_at(tmp_path):
    def cube(values):
        return values**3

    res = cipy.fit("y ~ d | z + cube(x1)", cipy.simulate(n=600).data, y_grid=12)
    res.save(path := tmp_path / "fit.cipy")
    assert cipy.load(path).bse.equals(res.bse)
    with pytest.raises(cipy.CipyError, match="context={'cube'"):
        cipy.load(path).ate(at={"x1": 1})
    again = cipy.load(path, context={"cube": cube})
    assert np.array_equal(again.ate(at={"x1": 1}).values, res.ate(at={"x1": 1}).values)
