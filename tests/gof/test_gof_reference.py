"""The answers of R2ucare on public files."""

import json

import numpy as np
import pytest

from capmark.data import read_inp
from capmark.inference.gof import gof


def test_every_reference_case(shared):
    reference = json.loads((shared / "reference.json").read_text())
    cases = reference["cases"] if isinstance(reference, dict) else reference
    cases = [case for case in cases if "gof" in case]
    assert cases
    for case in cases:
        table = gof(read_inp(shared / "data" / case["file"], **case.get("options", {}))).table
        assert list(table.index) == list(case["gof"])
        for name, (chi2, df) in case["gof"].items():
            where = f"{case['name']}, {name}"
            assert table.loc[name, "chi2"] == pytest.approx(chi2, abs=0.01, rel=1e-3), where
            assert table.loc[name, "df"] == df, where


def test_the_dipper_m_array_holds_its_426_releases(shared):
    m_array = gof(read_inp(shared / "data/public/dipper.inp", groups=2)).m_array
    assert m_array["released"].sum() == 426
    assert np.array_equal(m_array.drop(columns="released").sum(axis=1), m_array["released"])
