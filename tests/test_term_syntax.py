"""How special terms are read, what their bases are, and which are refused."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull

import stgp
from stgp.data.formula import Formula
from stgp.data.smooths import SmoothBasis, nearest_within
from stgp.workflow.model import encode, train

RNG = np.random.default_rng(0)
TABLE = stgp.data.example_network(stations=8, days=12).dropna().reset_index(drop=True)
TABLE = TABLE.assign(x=RNG.random(len(TABLE)), three=TABLE.index % 3, one="a", zero=0.0)
TABLE = TABLE.assign(kind=np.where(TABLE["lon"] > 10, "east", "west"), sd=TABLE["x"] - 0.1)
TABLE["holes"] = TABLE["kind"].where(TABLE.index != 4)
PLACED = {"coords": ("lon", "lat"), "time": "date"}


@pytest.mark.parametrize(
    ("text", "names", "ordinary"),
    [
        ("s(x)", ["s(x)"], ["1"]),
        ("s(x,y, k=12) - 1 + z", ["s(x, y)"], ["z"]),
        ("s(np.log(`a+b`), by=kind)", ["s(np.log(`a+b`)):kind"], ["1", "kind"]),
        ("C(kind) + s(x, by=kind)", ["s(x):kind"], ["1", "C(kind)"]),
        ("(x || a/b)", ["(1 | a)", "(0 + x | a)", "(1 | a:b)", "(0 + x | a:b)"], ["1"]),
        ("0 + (x - 1|g) + I((x > 0) | (x < -1))", ["(0 + x | g)"], ["I((x > 0) | (x < -1))"]),
        ("x + vary(x, over='space')", ["vary(x, space)"], ["1", "x"]),
        ('vary(x / 2, over="space-time")', ["vary(I(x / 2), space-time)"], ["1", "I(x / 2)"]),
        ("vary(1, over='time') + offset(-x)", ["vary(1, time)", "offset(-x)"], ["1"]),
        ("s + vary", [], ["1", "s", "vary"]),
    ],
)
def test_terms_are_read(text, names, ordinary):
    formula = Formula(f"pm10 ~ {text}")
    assert [term.name for term in formula.special] == names
    assert [term.factors[0].expr for term in formula.terms] == ordinary


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("s(kind)", {}, r"s\(kind\): kind is a factor"),
        ("s(C(three))", {}, r"s\(C\(three\)\): .* is a factor"),
        ("s(three)", {}, r"s\(three\): A smooth needs at least 4 distinct values, and there are 3"),
        ("s(x, sd)", {}, r"s\(x, sd\): .* lie on one line"),
        ("s(x, lon, lat)", {}, r"s\(x, lon, lat\): A smooth takes one covariate or two"),
        ("s(x, bs='cr')", {}, r"s\(x, bs='cr'\): It takes no bs="),
        ("s(x, cyclic=True)", {}, "cyclic takes the length of one cycle"),
        ("s(x, k=2)", {}, "k is the number of knots"),
        ("s(np.log(sd))", {}, r"s\(np.log\(sd\)\): .* in \d+ rows"),
        ("s(x) + s(x, k=5)", {}, r"s\(x\) is in the formula twice"),
        ("kind:s(x)", {}, r"s\(\) is not allowed. It has to be a term by itself"),
        ("x - s(x)", {}, "cannot be subtracted"),
        ("(1 | absent)", {}, r"\(1 \| absent\): The table has no column 'absent'"),
        ("(1 | holes)", {}, r"\(1 \| holes\): Column 'holes' is missing \(NaN\) in row 4"),
        ("(1 | one)", {}, r"\(1 \| one\) has only one group"),
        ("(1 | )", {}, r"Write it like \(1 \| group\)"),
        ("x | kind", {}, "in brackets"),
        ("(x | kind)", {}, r"write \(x \|\| kind\)"),
        ("(0 + kind | station)", {}, "kind is a factor"),
        ("(0 + zero | kind)", {}, "0 in all rows"),
        ("vary(x)", {}, r"vary\(x\): Write it like"),
        ("vary(x, over='time')", {"time": None}, r"vary\(x, time\): The model has no time"),
        ("offset(kind)", {}, r"offset\(kind\): kind is a factor"),
        ("within(2 * x)", {}, "within takes one column"),
        ("s(__import__('os').getpid())", {}, "not allowed"),
        ("(1 | open('x'))", {}, "not allowed"),
        ("1", {"error": "sd"}, r"error='sd': Column 'sd' is negative in \d+ rows"),
        ("1", {"error": "pm10"}, "is the response"),
        ("1", {"noise": "kind"}, "no left side"),
        ("1", {"noise": "~ 0 + kind"}, "needs its intercept"),
        ("1", {"noise": "~ vary(x, over='time')"}, r"noise cannot take vary\(x, time\)"),
        ("1", {"noise": "~ (1 | holes)"}, r"\(1 \| holes\): Column 'holes' is missing"),
        ("1", {"noise": "~ kind", "family": "poisson"}, "has no nugget"),
        ("1", {"transform": "boxcox", "priors": {"boxcox_power": -1}}, "lies between 0 and"),
    ],
)
def test_a_bad_term_is_named_before_any_tracing(terms, options, message):
    with pytest.raises(ValueError, match=message):
        encode(stgp.DNNGP(f"pm10 ~ {terms}", **PLACED | options), TABLE)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("vary(x, over='space')", {}, r"vary\(x, space\)"),
        ("s(x, k=80, by=C(three))", {}, r"s\(x\):C\(three\): it has 238 effects"),
        ("1", {"noise": "~ kind"}, "noise="),
        ("1", {"error": "x"}, "error="),
        ("1", {"transform": "boxcox"}, "transform='boxcox'"),
    ],
)
def test_the_cube_refuses_by_name(terms, options, message):
    with pytest.raises(ValueError, match=f"MarkovCube cannot .*{message}"):
        train(stgp.MarkovCube(f"pm10 ~ {terms}", **PLACED, regions=(2, 1), **options), TABLE)


def test_the_papers_gibbs_sampler_refuses_by_name():
    model = stgp.RuralUrban("pm10 ~ s(x)", **PLACED, weight=None)
    with pytest.raises(ValueError, match=r"Gibbs cannot take the term s\(x\)"):
        model.fit(TABLE, sampler="gibbs", progress=False)


def test_a_slope_far_from_zero_gets_a_warning():
    with pytest.warns(UserWarning, match=r"vary\(x, space\) is far from 0"):
        encode(stgp.DNNGP("pm10 ~ vary(x, over='space')", **PLACED), TABLE.eval("x = x + 273"))


@given(st.integers(0, 1000), st.integers(4, 12), st.sampled_from([None, 7.0]))
def test_a_smooths_prior_is_its_integrated_squared_curvature(seed, count, period):
    """Skewed and clustered values, in any units."""
    x = 1e3 + np.random.default_rng(seed).lognormal(0, 2, (60, 1))
    basis = SmoothBasis.learn(x, np.zeros(60, int), period, count, np.array([False]))
    fine = np.linspace(x.min(), x.max() if period is None else x.min() + period, 20_001)
    columns = basis.columns(fine[:, None], np.zeros(len(fine), int))
    bends = np.diff(columns[:, :-1], 2, axis=0)
    products = (bends * np.sqrt(basis.shares)).T @ (bends * np.sqrt(basis.shares))
    np.testing.assert_allclose(products / products.max(), np.diag(basis.shares > 0), atol=5e-3)
    assert np.abs(bends[:, basis.shares == 0]).max(initial=0) < 1e-9
    assert np.abs(columns[:, -1]).max() < 1e-12
    np.testing.assert_allclose(basis.columns(x, np.zeros(60, int)).mean(axis=0), 0, atol=1e-9)
    if period:
        np.testing.assert_allclose(columns[0], columns[-1], atol=1e-8)


@given(st.integers(0, 1000))
def test_the_nearest_point_of_a_range(seed):
    rng = np.random.default_rng(seed)
    hull, x = ConvexHull(rng.random((15, 2))), rng.normal(0.5, 1, (40, 2))
    edge = hull.points[hull.vertices]
    border = np.linspace(edge, np.roll(edge, -1, axis=0), 2000).reshape(-1, 2)
    is_outside = (x @ hull.equations[:, :2].T + hull.equations[:, 2]).max(axis=1) > 0
    expected = np.linalg.norm(x[:, None] - border, axis=2).min(axis=1) * is_outside
    found = np.linalg.norm(x - nearest_within(edge, x), axis=1)
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize(
    "terms", ["x + s(x)", "s(x) + s(x, altitude)", "s(x, by=kind) + s(x)", "x:lat + s(x, by=lat)"]
)
def test_no_two_terms_have_one_line(terms):
    form = train(stgp.Regression(f"pm10 ~ {terms}", **PLACED), TABLE).form
    free = [form.table.design]
    for term in form.encoder.design.formula.special:
        basis = SmoothBasis(*form.choices["learned"][term.name][1:])
        weight = form.table.derived.get(f"{term.name} multiplier", np.ones(len(TABLE)))
        columns = form.table.derived[f"_basis of {term.name}"][:, :-1] * weight[:, None]
        free.append(columns[:, np.tile(basis.shares == 0, len(basis.means))])
    assert np.linalg.matrix_rank(whole := np.hstack(free)) == whole.shape[1]


def test_a_new_places_mean_allows_for_the_days_weather():
    weather = pd.Series(np.linspace(-10, 10, 12), TABLE["date"].unique())
    table = TABLE.assign(pressure=1000 - TABLE["altitude"] / 90 + TABLE["date"].map(weather))
    encoder = encode(stgp.DNNGP("pm10 ~ between(pressure) + within(pressure)", **PLACED), table)
    means = table.groupby("station")["pressure"].transform("mean")
    np.testing.assert_allclose(encoder.design.matrix[:, 1:].T, [means, table["pressure"] - means])
    new = table[-2:].assign(lat=table["lat"][-2:] + np.array([0, 0.3]), pressure=[1020, 810])
    np.testing.assert_allclose(encoder.new_rows(new).design[0, 1], means.iloc[-2])
    np.testing.assert_allclose(encoder.new_rows(new).design[1, 1:], [800, 10], atol=0.5)
    assert not encoder.with_means(new)[1]
    assert (
        "row 89 are new"
        in encoder.with_means(new.assign(date="2025-03-01").set_axis([3, 89]))[1][0]
    )
    stated = new.assign(**{"between(pressure)": 805.0})
    np.testing.assert_allclose(encoder.new_rows(stated).design[1, 1:], [805, 5])


@pytest.mark.parametrize("kind", [stgp.DNNGP, stgp.MarkovCube])
def test_default_priors_are_those_of_the_readings_less_their_offset(kind):
    table = TABLE.assign(known=1e3 * TABLE["x"]).eval("total = pm10 + known")
    own = PLACED | ({"regions": (2, 1)} if kind is stgp.MarkovCube else {})
    formulas = "total ~ s(lat) + offset(known)", "pm10 ~ s(lat)"
    forms = [train(kind(formula, **own), table).form for formula in formulas]
    priors = [form.mean_form.scales() for form in forms]
    np.testing.assert_allclose(*(scales[1:] for scales, _ in priors))
    np.testing.assert_allclose(*(coefficients.center for _, coefficients in priors))
    if kind is stgp.MarkovCube:
        np.testing.assert_allclose(*(form.cubes().means for form in forms), atol=1e-9)


@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        (TABLE["date"], TABLE["date"].dt.strftime("%Y-%m-%d")),
        (TABLE["date"].dt.date, TABLE["date"]),
        (TABLE["three"] > 0, TABLE["three"].clip(upper=1)),
        (TABLE["three"].clip(upper=1), TABLE["three"] > 0),
        ("00" + TABLE["three"].astype(str), TABLE["three"] * 1.0),
    ],
)
def test_a_group_is_known_in_another_type(fitted, new):
    model = stgp.Regression("pm10 ~ (1 | lot) + (1 | lot:kind)", **PLACED)
    form = train(model, TABLE.assign(lot=fitted)).form
    for name, codes in form.new_rows(TABLE.assign(lot=new), "latent").groups.items():
        np.testing.assert_array_equal(codes, form.table.codes[name])


@pytest.mark.parametrize(
    ("terms", "name", "slope"),
    [
        ("C(flag) + vary(flag, over='space')", "vary(flag, space)", 5),
        ("scale(flag) + vary(center(flag), over='space')", "vary(center(flag), space)", 5),
        ("s(x, by=flag) + between(x)", "s(x):flag", 5),
    ],
)
def test_a_slope_has_its_mean_however_that_is_written(terms, name, slope):
    noise = np.random.default_rng(1).normal(0, 0.1, len(TABLE))
    table = TABLE.assign(flag=TABLE.index % 2, pm10=5 * (TABLE.index % 2) + noise)
    fit = stgp.Regression(f"pm10 ~ {terms}", **PLACED).fit(table, sampler="mode", progress=False)
    found = fit.effect(name, draws=200, progress=False).summary()["mean"]
    np.testing.assert_allclose(found, slope, atol=0.15)
