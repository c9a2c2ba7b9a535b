"""Which level is left out where dummies overlap, and what is said of it."""

import pickle

import numpy as np
import pytest

import ivformula as ivf
from ivformula.design.contrasts import Ingredient
from ivformula.errors import CollinearityWarning, IdentificationError
from tests.samples import close, same_fit, sample

T = "C(t, Treatment(2))"
OTHERS = (0, 1, 3, 4)


@pytest.fixture
def events():
    df = sample(units=60, periods=5)
    df = df.assign(offer=df.g % 2, took=(df.g % 2) * (df.g % 3 > 0), court=df.judge // 4)
    return df.assign(**{f"{name}{t}": df[name] * (df.t == t) for name in ("offer", "took") for t in OTHERS})


@pytest.fixture(params=["dense", "sparse"])
def storage(request):
    if request.param == "sparse":
        request.getfixturevalue("always_sparse")


def by_hand(name):
    return " + ".join(f"{name}{t}" for t in OTHERS)


@pytest.mark.usefixtures("storage")
@pytest.mark.parametrize(
    "formula",
    [
        f"y ~ offer:{T} + w1 | g + t | 0",
        f"y ~ {T}:offer + w1 | g + t | 0",
        f"y ~ C(offer):{T} + w1 | g + t | 0",
        f"y ~ {T}:C(offer, Treatment(0)) + w1 | g + t | 0",
        "y ~ offer:C(t, contr.treatment(base=2)) + w1 | g + t | 0",
        "y ~ offer:relevel(factor(t), ref = '2') + w1 | g + t | 0",
        "y ~ offer:ib2.t + w1 | g + t | 0",
        f"y ~ offer:{T} + w1 + C(g) + C(t)",
        f"y ~ offer:{T} + w1 + C(t) | g | 0",
    ],
)
def test_an_event_study_leaves_out_the_named_period(events, formula):
    found = ivf.iv2sls(formula, events, weights="wt").fit("HC1")
    expected = ivf.iv2sls(f"y ~ {by_hand('offer')} + w1 | g + t | 0", events, weights="wt").fit("HC1")
    names = [name for name in found.params.index if "offer" in name or name == "w1"]
    close(found.params[names], expected.params)
    close(found.bse[names], expected.bse)
    close(pickle.loads(pickle.dumps(found)).predict(events), expected.fittedvalues)


@pytest.mark.usefixtures("storage")
@pytest.mark.parametrize("controls", ["w1 | g + t", "w1 + C(g) + C(t)"])
def test_an_instrumented_event_study(events, controls):
    found = ivf.iv2sls(f"y ~ {controls} | took:{T} ~ offer:{T}", events).fit("HC1")
    expected = ivf.iv2sls(f"y ~ {controls} | {by_hand('took')} ~ {by_hand('offer')}", events).fit("HC1")
    assert found.model.exog_names[-4:] == [f"took:{T}[{t}]" for t in OTHERS]
    assert found.model.instrument_names[-4:] == [f"offer:{T}[{t}]" for t in OTHERS]
    close(found.params, expected.params)
    close(found.bse, expected.bse)
    close(found.strength().table, expected.strength().table)
    assert "collinear" not in str(found.summary(diagnostics=False))


def test_an_event_study_on_dask(events):
    dd = pytest.importorskip("dask.dataframe")
    formula = f"y ~ w1:{T} + C(t) | g | took:{T} ~ offer:{T}"
    same_fit(ivf.iv2sls(formula, dd.from_pandas(events, 3)).fit("HC1"), ivf.iv2sls(formula, events).fit("HC1"))


@pytest.mark.usefixtures("storage")
def test_a_reference_that_nothing_spans_keeps_its_place(events):
    found, expected = (
        ivf.ivliml(f"y ~ w1:{t} + w2 | g | x:{t} ~ z1:{t} + z2", events).fit(cluster="g") for t in (T, "C(t)")
    )
    assert [name.replace(T, "C(t)") for name in found.params.index] == list(expected.params.index)
    close(found.params, expected.params)
    close(found.bse, expected.bse)


def test_a_reference_that_only_the_instruments_lose(events):
    with pytest.raises(IdentificationError, match="reference level stays in"):
        ivf.iv2sls(f"y ~ 1 | g + t | x:{T} ~ offer:{T}", events)


def test_without_a_reference_the_choice_is_not_silent(events):
    with pytest.warns(CollinearityWarning, match=r"offer:C\(t\)\[4\]"):
        ivf.iv2sls("y ~ offer:C(t) | g + t | 0", events)
    with pytest.raises(IdentificationError, match="leave a level out"):
        ivf.iv2sls("y ~ 1 | g + t | i(t, took) ~ i(t, z1)", events)


@pytest.mark.parametrize("term", ["i(since, ref=-1)", "C(since, Treatment(-1))", "C(since)"])
def test_a_second_reference_is_warned_of(events, term):
    """Where all units are treated, time since the event is collinear with the two effects."""
    with pytest.warns(CollinearityWarning, match=r"since.*3"):
        ivf.iv2sls(f"y ~ {term} | g + t | 0", events.assign(since=events.t - 1 - events.g % 3))


@pytest.mark.usefixtures("storage")
@pytest.mark.parametrize(
    ("formula", "count"),
    [
        ("y ~ w1 | court | x ~ C(judge)", "2 of C(judge)"),
        ("y ~ w1 + C(court) | x ~ C(judge)", "2 of C(judge)"),
        ("y ~ w1 + C(court) | x ~ i(judge, ref=5)", "2 of i(judge, ref=5)"),
        ("y ~ w1 + C(court) | x ~ C(court):C(judge)", "24 of C(court):C(judge)"),
    ],
)
def test_judges_within_courts_are_counted_without_a_warning(events, formula, count):
    kept = {f"j{j}": 1.0 * (events.judge == j) for j in range(12) if j % 4}
    expected = ivf.iv2sls(f"y ~ w1 | court | x ~ {' + '.join(kept)}", events.assign(**kept)).fit()
    found = ivf.iv2sls(formula, events).fit()
    same_fit(found, expected, ["w1", "x"])
    assert found.overid_test().df == 8
    assert count in " ".join(str(found.summary(diagnostics=False)).split())


def test_nested_controls_are_counted_without_a_warning(events):
    found = ivf.iv2sls("y ~ a + C(court) + C(judge) | t | x ~ z1", events).fit()
    same_fit(found, ivf.iv2sls("y ~ a | t + judge | x ~ z1", events).fit(), ["x"])
    assert "2 of C(judge)" in " ".join(str(found.summary(diagnostics=False)).split())


def test_other_collinear_columns_are_still_warned_of(events):
    events = events.assign(twice=2 * events.w1, kind=np.where(events.court, "civil", "family"))
    with pytest.warns(CollinearityWarning, match=r"court: twice, kind\[T.family\]\.$"):
        ivf.iv2sls("y ~ w1 + twice + kind | court | x ~ C(judge)", events)


def test_columns_know_their_variables_and_levels(events):
    design = ivf.iv2sls(f"y ~ a + i(t, w1, keep=[1, 3]) + offer:{T} + C(b, contr.sum)", events)._design
    found, periods = dict(zip(design.names, design.coding.ingredients, strict=True)), (0, 1, 2, 3, 4)
    assert found["Intercept"] == ()
    assert found["a[T.r]"] == (Ingredient("a", "r", ("p", "q", "r"), ("p",)),)
    assert found["t::3:w1"] == (Ingredient("t", 3, periods, (0, 2, 4)), Ingredient("w1"))
    assert found[f"offer:{T}[4]"] == (Ingredient("offer"), Ingredient("t", 4, periods, (2,)))
    assert found["C(b, contr.sum)[S.1]"] == (Ingredient("C(b, contr.sum)[S.1]"),)


@pytest.mark.parametrize("term", ["C(a, Treatment(b'q'))", "C(a, levels=[b'q', b'p', b'r'])", "i(a, ref=b'q')"])
def test_levels_can_be_named_as_the_bytes_that_they_came_as(events, term):
    found = ivf.iv2sls(f"y ~ {term}", events.assign(a=events.a.map(str.encode)))
    close(found.exog[:, 1:].T, [events.a == "p", events.a == "r"])
