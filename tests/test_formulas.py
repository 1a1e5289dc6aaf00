"""A formula runs no code, and means what its writer meant or is refused."""

import builtins
import contextlib

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stgp
from stgp.data.design import Design
from stgp.data.encoder import Encoder, Rules
from stgp.data.formula import Formula
from stgp.data.formula.evaluation import Evaluator

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.uniform(1, 3, (400, 6)), columns=["lon", "lat", "x", "z", "a_b", "y"])
TABLE["a b"], TABLE["pm2.5"] = RNG.normal(size=(2, 400))
TABLE["kind"], TABLE["n"] = RNG.choice(["a", "b", "c"], 400), RNG.integers(1, 4, 400)
TABLE["date"] = pd.Timestamp("2021-01-01") + pd.to_timedelta(RNG.integers(0, 8760, 400), "h")
X, Z, DATE = TABLE["x"], TABLE["z"], TABLE["date"].dt


def encode(terms, table=TABLE, **options):
    formula, shared = Formula(f"y ~ {terms}"), {"time": "date", "lonlat": None, "transform": None}
    return Encoder(table, formula, coords=("lon", "lat"), **shared, **options)


# Each would call `trip`, or reach an object from which anything can be called.
PAYLOADS = [
    "trip()",
    "__import__('builtins').trip()",
    "eval('trip()')",
    "(lambda: trip())()",
    "[trip() for x in (1,)]",
    "(q := trip())",
    "f'{trip()}'",
    "x.apply(trip)",
    "x.dt.year.map(trip)",
    "np.vectorize(trip)(x)",
    "np.log.__call__(x)",
    "np.log.at(x, 0)",
    "x.__class__",
    "scale(x, _state=z)",
    "scale(**z)",
    "scale(*z)",
    "Q('x')",
    "x[trip()]",
    "x if trip() else z",
    "ｔｒｉｐ()",  # noqa: RUF001  # Python reads these letters as plain ones.
]
WRAPPERS = [
    *("I({})", "scale({})", "C(kind, {})", "bs(x, df={})", "np.where(x > 0, {}, 0)", "{{{}}}"),
    *("I([{}])", "I(-{})", "I(x + {})", "I({}^2)", "({})", "x:{}", "{}**2", "center(`a b` * {})"),
    *("I('`' + {} + '`')", 'I("\\"" + {})', "I(x #`\n + {} #`\n)", "I(`x\\` + {} + `z`)"),
    *("I(')' + {})", "I(''' ' ''' + {} + ''' ' ''')"),
]
PLACES = [
    "{} ~ x",
    "y ~ {}",
    "y + {} ~ x",
    "y ~ x | {}",
    "y ~ x - {}",
    "y ~ [x ~ {}]",
    "~ {}",
    "{}",
]


@st.composite
def hostile_terms(draw):
    text = draw(st.sampled_from(PAYLOADS))
    for wrapper in draw(st.lists(st.sampled_from(WRAPPERS), min_size=1, max_size=3)):
        text = wrapper.format(text)
    return text


@contextlib.contextmanager
def tripwire():
    calls = []
    builtins.trip = lambda *_: calls.append(1)
    try:
        yield calls
    finally:
        del builtins.trip


@settings(max_examples=400)
@given(hostile_terms(), st.sampled_from(PLACES), st.booleans())
def test_hostile_formulas_run_nothing(term, place, legacy):
    with tripwire() as calls, pytest.raises(ValueError):  # noqa: PT011
        encode_whole(place.format(term), legacy)
    assert not calls


def encode_whole(text, legacy):
    options = {"time": None, "lonlat": None, "transform": None, "rules": Rules(legacy)}
    Encoder(TABLE, Formula(text), coords=("lon", "lat"), **options)


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*"yxz~+-*/:^|()[]{}`'\"\\.,#%\n 012", "trip()", "I(", "**"])))
def test_any_text_is_read_or_gets_a_value_error(pieces):
    with tripwire() as calls:
        for text in ("".join(pieces), "y ~ " + "".join(pieces)):
            with contextlib.suppress(ValueError):
                encode_whole(text, False)
    assert not calls


def test_the_tripwire_catches_formulaic_itself():
    with tripwire() as calls:
        formulaic.Formula("scale(trip()) ~ x")
    assert calls


@settings(max_examples=60)
@given(hostile_terms())
def test_other_arguments_that_become_formulas_run_nothing(term):
    shared = {"coords": ("lon", "lat"), "time": "date"}
    kernel = stgp.kernels.Mixture([stgp.kernels.Exponential()] * 2, [f"x` + {term} + `z"])
    builds = [
        lambda: stgp.CovariateMixture("y ~ 1", covariance=f"~ {term}", **shared),
        lambda: stgp.DNNGP("y ~ 1", kernel=kernel, **shared),
    ]
    for build in builds:
        with tripwire() as calls, pytest.raises(ValueError):  # noqa: PT011
            build()._encode(TABLE, None)
        assert not calls


@pytest.mark.parametrize(
    "terms",
    [
        "x*kind + np.log( z )",
        "0 + kind + kind:x",
        "(x + z + kind)**2 - x:z",
        "(x+z)^2 - 1",
        "kind/x + z %in% kind",
        "2:x + {z*2} + pm2.5",
        "C(n, contr.sum) + C(kind, Treatment('b')):scale(`a b`)",
        'C(kind, levels=["c", "a", "b"]) + poly(x, 2) + bs(z, df=4)',
        "cr(x, df=3, constraints='center') + standardize(z) + np.clip(a_b, 1.5, 2.5)",
        "C(date.dt.month % 12 // 3) + np.sin(2 * np.pi * date.dt.hour / 24)",
        "I((x > 2) ^ (z > 2)) + C((x > 2) * (a_b > 2)) + I(~(z > 1.5) & (kind == 'a'))",
        "I(date > '2021-03-15') + C(n**2) + np.maximum(x, z) + np.power(x, 2)",
    ],
)
@pytest.mark.parametrize("legacy", [False, True])
def test_ordinary_formulas_give_formulaics_own_columns(terms, legacy):
    encoder = encode(terms, rules=Rules(legacy))
    expected = formulaic.model_matrix(terms, TABLE)
    assert encoder.design.names == list(expected.columns)
    np.testing.assert_allclose(encoder.design.matrix, expected.to_numpy(float), atol=1e-12)
    assert not encoder.notes


DAY, SCALED = DATE.day_of_year.astype(float), (X - X.mean()) / X.std()


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("x**2", X**2),
        ("x ^ 3", X**3),
        ("x**0.5", X**0.5),
        ("x^-1", 1 / X),
        ("np.log(x)**2", np.log(X) ** 2),
        ("`a b`^2", TABLE["a b"] ** 2),
        ("pm2.5**2", TABLE["pm2.5"] ** 2),
        ("z:x**2", Z * X**2),
        ("I(1 + 2 * x^2)", 1 + 2 * X**2),
        ("I(-x^2 > -4)", X < 2),
        ("exp10(x)", 10**X),
        ("exp10(date.dt.quarter)", 10.0**DATE.quarter),
        ("I(date.dt.day_of_year**5)", DAY**5),
        ("np.power(date.dt.dayofyear, 9)", DAY**9),
        ("np.square(date.dt.year * date.dt.day_of_year)", (2021 * DAY) ** 2),
        ("I(date.dt.year * 1000000 * 10000000000 * date.dt.day)", 2021e16 * DATE.day),
        ("I(date.dt.day_of_week^2)", DATE.day_of_week**2),
        ("I(date.dt.month**-1)", 1 / DATE.month),
        ("I((x > 2) + (z > 2))", 1.0 * (X > 2) + (Z > 2)),
        ("I(-(x > 2))", -1.0 * (X > 2)),
        ("np.exp(x > 2)", np.exp(1.0 * (X > 2))),
        ("I(scale(x) * scale(x) + scale(x))", SCALED**2 + SCALED),
        ("np.where(center(x) > 0, center(x), 0)", np.maximum(X - X.mean(), 0)),
        ("I(scale(`a b`) * 0 + scale(x) + 0 * a_b)", SCALED),
    ],
)
def test_a_term_means_what_it_says_for_any_rows(term, expected):
    encoder, rows = encode(f"0 + {term}"), np.argsort(X)[-7:]
    np.testing.assert_allclose(encoder.design.matrix[:, 0], expected, rtol=1e-12)
    found = encoder.new_rows(TABLE.iloc[rows]).design[:, 0]
    np.testing.assert_allclose(found, expected[rows], rtol=1e-12)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + x*x", r"I\(x\*\*2\)"),
        ("x:z:x", "repeated factor"),
        ("(x - 2)**2", r"I\(a - b\)"),
        ("(x + 1)^2", "inside I"),
        ("(x * z)^2", "adds none"),
        ("(x:z)**2", "adds none"),
        ("x - z", "z is not among"),
        ("x - 273", "273 is not among"),
        ("x / 1000", r"I\(x / 1000\)"),
        ("x**z", "inside I"),
        ("C(n)**2", "Cannot evaluate"),
        ("np.maximum(x, z, a_b)", "takes 2 arguments"),
        ("np.log(x, out=z)", "takes no out="),
        ("I(x > 2 & z > 2)", "in brackets"),
        ("I(((x > 2) ^ (z > 2)) * x^2)", "both for a power"),
        ("scale(date)", "not dates"),
        ("I(date - date)", "no numbers"),
        ("I(x.dt.month)", "'x' holds numbers"),
        ("scale(x, center=z)", "without the others|depends on the rows"),
        ("C(kind, levels=['a', 'b'])", r"never saw, \['c'\]"),
    ],
)
@pytest.mark.filterwarnings("ignore:Data has categories", "ignore:Constructing a Categorical")
def test_terms_that_are_refused(terms, message):
    with pytest.raises(ValueError, match=message):
        encode(terms)


def test_a_power_on_the_left_is_refused():
    with pytest.raises(ValueError, match="must be one column"):
        stgp.Regression("y**2 ~ x", coords=("lon", "lat")).fit(TABLE)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x/z", r"I\(x / z\)"),
        ("cc(x, df=4, constraints='center')", "lower_bound= and upper_bound="),
        ("cc(date.dt.hour + 0.5, 4, constraints='center')", "range of the data"),
        ("cc(date.dt.month, 4, None, 1, 12, 'center')", "1 and 12 the same moment"),
    ],
)
def test_terms_that_are_pointed_out(terms, message):
    with pytest.warns(UserWarning, match=message) as caught:
        stgp.Regression(f"y ~ {terms}", coords=("lon", "lat"))._encode(TABLE, None)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("part", "low", "high"),
    [("month", 1, 13), ("hour", 0, 24), ("weekday", 0, 7), ("day_of_year", 1, 366.25)],
)
def test_a_cycle_of_a_date_part_is_the_calendars(part, low, high):
    own = f"df=3, constraints='center', lower_bound={low}"
    spring = TABLE[TABLE["date"] < "2021-08-01"]
    expected = formulaic.model_matrix(f"cc(v, {own}, upper_bound={high})", parts(spring, part))
    for terms in (f"cc(date.dt.{part}, df=3, constraints='center')", f"cc(date.dt.{part}, {own})"):
        encoder = encode(terms, spring)
        later = expected.model_spec.get_model_matrix(parts(TABLE, part))
        np.testing.assert_allclose(encoder.new_rows(TABLE).design, later)
        assert not encoder.notes


def parts(table, part):
    return getattr(table["date"].dt, part.replace("weekday", "day_of_week")).to_frame("v")


def test_a_transform_that_forgets_is_caught_at_the_fit(monkeypatch):
    evaluate = Evaluator.__call__

    def forgetful(self, *columns):
        self._learnt.clear()
        return evaluate(self, *columns)

    monkeypatch.setattr(Evaluator, "__call__", forgetful)
    with pytest.raises(ValueError, match=r"'center\(x\)' gives a row a value that depends"):
        encode("z + center(x)")


@pytest.mark.parametrize(
    "terms", ["x + x**2 - z", "exp10(x)", "I(date.dt.dayofyear^2)", "cc(date.dt.month, df=3) - 1"]
)
@pytest.mark.filterwarnings("ignore:.*dayofyear")
def test_the_legacy_reading_is_formulaics(terms):
    design = Design(Formula(f"y ~ {terms}", legacy=True), TABLE)
    expected = formulaic.model_matrix(terms.replace("exp10(x)", "I(x**10)"), TABLE)
    np.testing.assert_allclose(design.matrix, expected)
