"""The table of bands from records, against every pair of positions and a simulation."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import capmark as cm

build = cm.DispersalDistance.from_records


def records(names=("x", "y"), low=(0, 0), high=(60, 60), step=None):
    rng = np.random.default_rng(1)

    def places(n):
        points = rng.uniform(low, high, (n, 2))
        return pd.DataFrame(np.round(points / step) * step if step else points, columns=names)

    chicks = places(300).assign(ring=[f"R{k}" for k in range(300)])
    recaptures = places(80).assign(ring=rng.permutation(chicks["ring"])[:80])
    ringing = places(200).assign(ringed=rng.integers(0, 30, 200))
    return [chicks, recaptures, ringing, places(150).assign(counted=rng.uniform(0, 9, 150))]


def flat(a, b):
    return np.round(np.hypot(a[..., 0] - b[..., 0], a[..., 1] - b[..., 1]), 9)


def haversine(a, b):
    a, b = np.radians(a), np.radians(b)
    half = np.sin((a - b) / 2) ** 2
    inner = half[..., 1] + np.cos(a[..., 1]) * np.cos(b[..., 1]) * half[..., 0]
    return 2 * 6371.0088 * np.arcsin(np.sqrt(inner))


def by_every_pair(tables, edges, distance):
    nests, found, ringing, atlas = (table.iloc[:, :2].to_numpy() for table in tables)
    natal = tables[0].set_index("ring").loc[tables[1]["ring"]].to_numpy()
    parts = [
        (distance(natal, found), 1),
        (distance(nests[:, None], ringing), tables[2]["ringed"].to_numpy()),
        (distance(nests[:, None], atlas), tables[3]["counted"].to_numpy()),
    ]
    return [
        [np.sum(((low <= d) & (d < high)) * weight) for d, weight in parts]
        for low, high in pairwise(edges)
    ]


@pytest.mark.parametrize(
    ("options", "edges", "distance"),
    [
        ({}, [0, 5, 10, 50, 100], flat),
        ({}, [0.5, 10, 30, np.inf], flat),
        ({"step": 0.1, "high": (1, 1)}, [0, 0.1, 0.3, 0.5, 2], flat),
        ({"names": ("lon", "lat"), "low": (4, 51), "high": (7, 53)}, [0, 20, 90, 400], haversine),
        (
            {"names": ("Longitude", "Latitude"), "low": (-180, -90), "high": (180, 90)},
            [0, 3000, 15000, np.inf],
            haversine,
        ),
    ],
)
def test_the_table_is_the_sum_over_every_pair(options, edges, distance):
    tables = records(**options)
    found = build(*tables, edges=edges).data
    assert list(found) == ["recaptures", "ringed", "counted"]
    np.testing.assert_allclose(found, by_every_pair(tables, edges, distance), rtol=1e-12)


def test_named_positions():
    area = {"low": (4, 51), "high": (7, 53)}
    expected = build(*records(("lon", "lat"), **area), edges=[0, 50, 400]).data
    for names, options in (
        (("lon", "lat"), {"position": ("lat", "lon")}),
        (("x", "y"), {"lonlat": True}),
        (("E", "N"), {"position": ("E", "N"), "lonlat": True}),
    ):
        assert build(*records(names, **area), edges=[0, 50, 400], **options).data.equals(expected)
    with pytest.raises(cm.DataError, match="may be in degrees"):
        build(*records(("lon_dd", "lat_dd")), edges=[0, 5, 9], position=("lon_dd", "lat_dd"))


def test_uneven_ringing_effort_is_corrected():
    rng, n, edges = np.random.default_rng(5), 60_000, np.array([0, 4, 8, 14, 22, 32])

    def caught(points):  # ringers work near the middle, where the chicks are ringed too
        return 0.02 + 0.5 * np.exp(-np.sum(points**2, axis=1) / 72)

    nests = rng.normal(0, 3, (300, 2))[rng.integers(300, size=n)]
    moved, angle = rng.exponential(12, n), rng.uniform(0, 2 * np.pi, n)
    settled = nests + moved[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    seen = (rng.random(n) < caught(settled)) & (moved < 32)
    squares = np.mgrid[-45:45:0.5, -45:45:0.5].reshape(2, -1).T
    chicks, recaptures, grid = (
        pd.DataFrame(points, columns=["x", "y"]) for points in (nests, settled, squares)
    )
    fit = build(
        chicks.assign(ring=range(n)),
        recaptures.assign(ring=range(n))[seen],
        grid.assign(ringed=rng.binomial(400, caught(squares))),
        grid.assign(counted=rng.poisson(40, len(grid))),
        edges=edges,
    ).fit()
    found, truth = fit.estimates("dispersal"), -np.diff(np.exp(-edges / 12))
    assert found["estimate"].to_numpy() == pytest.approx(truth / truth.sum(), abs=0.02)
    assert found["uncorrected"][0] > 1.7 * found["estimate"][0]
    mean = fit.model.update(kernel="exponential").fit().estimates("distance")["estimate"][0]
    assert mean == pytest.approx(12, rel=0.1)


def test_recaptures_beyond_the_bands_draw_a_warning():
    tables = records()
    inside = sum(row[0] for row in by_every_pair(tables, [0, 10, 30], flat))
    with pytest.warns(UserWarning, match=f"Left out {80 - inside} of 80 recaptures"):
        assert build(*tables, edges=[0, 10, 30]).data["recaptures"].sum() == inside


@pytest.mark.parametrize(
    ("which", "change", "message"),
    [
        (0, lambda t: t.assign(ring="R1"), "chicks, row 1, 'R1' occurs again"),
        (0, lambda t: t.assign(lon=1, lat=2), "several pairs"),
        (0, lambda t: t.assign(x=t["x"].mask(t.index == 7)), "chicks, row 7, 'x' is nan"),
        (1, lambda t: t.assign(ring=range(80)), "0 is not among the chicks"),
        (1, lambda t: t.iloc[[0, 0]], "Keep one recapture"),
        (1, lambda t: t.head(0), "recaptures has no rows"),
        (2, lambda t: t.drop(columns="ringed"), "add a column of 1s"),
        (2, lambda t: t.assign(x=t["x"] + 1000), "no ringing effort in band 0–10, band 10–100"),
        (3, lambda t: t.drop(columns="y"), "no column 'y' in atlas"),
        (3, lambda t: t.assign(counted=-1), "atlas, row 0, 'counted' is -1"),
    ],
)
def test_bad_records(which, change, message):
    tables = records()
    tables[which] = change(tables[which])
    with pytest.raises(cm.DataError, match=message):
        build(*tables, edges=[0, 10, 100])


def test_metres_are_not_degrees():
    with pytest.raises(cm.DataError, match="are not degrees"):
        build(*records(high=(9e4, 9e4)), edges=[0, 10, 100], lonlat=True)
