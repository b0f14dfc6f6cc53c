"""The default fit gives the answers of E-SURGE, MARK, marked and a direct calculation."""

import pytest
from reference_cases import CASES, build, check

# The dispersal models' cases are with their own tests.
NAMES = [name for name, case in CASES.items() if case["topic"] != "dispersal"]


@pytest.mark.parametrize("name", NAMES or ["no reference data"])
def test_reference_case(shared, name):
    case = CASES[name]
    check(case, build(case).fit())
