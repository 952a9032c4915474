import csv
import io
import re

import numpy as np
import pytest

from symla.evaluation.results import as_csv
from tests.support.runs import ROOT


@pytest.mark.parametrize(
    ("value", "cell"),
    [
        *((text, f"'{text}") for text in ("=1+1", "+A1", "-A1", "@SUM(A1)", " =1", '"=1"')),
        ("\t=1", "' =1"),
        ("a\r=1", "a =1"),
        ("a;=1", "a;'=1"),
        ("a,=1", "a,=1"),
        ("CartPole-v1", "CartPole-v1"),
        (-2.5, "-2.5"),
        (np.float32(-1e-7), "-1e-07"),
        (-12345678, "-12345678"),
    ],
)
def test_no_text_is_a_formula_and_numbers_stay_numbers(value, cell):
    assert list(csv.reader(io.StringIO(as_csv(["=x"], [[value]])))) == [["'=x"], [cell]]


def test_the_package_writes_csv_in_one_place():
    writes = re.compile(r"csv\.(writer|DictWriter)|\.to_csv\(|savetxt\(")
    files = [path for path in (ROOT / "symla").rglob("*.py") if writes.search(path.read_text())]
    assert files == [ROOT / "symla/evaluation/results.py"]
