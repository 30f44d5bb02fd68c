import io
import json
import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spdereg
from spdereg import InputError, SPDERegWarning, constant_maturity
from spdereg.cli.main import main

STUDY = runpy.run_path(str(Path(__file__).resolve().parents[2] / "examples/studies/futures.py"))
YEARS = [0.3, 0.5, 0.7]
ROLLS = "bias from rolls of futures"


@pytest.fixture(scope="module")
def market():
    return STUDY["market"](np.random.default_rng(0), STUDY["SOYBEANS"], years=6)


@pytest.fixture
def quotes(market):
    return market.loc[market["date"] < "2000-06", ["date", "expiry", "price"]].copy()


def by_hand(quotes, log=True):
    """The changes at `YEARS`, date by date."""
    prices = quotes.pivot(index="date", columns="expiry", values="price")
    days = (prices.columns.to_numpy() - prices.index.to_numpy()[:, None]) / np.timedelta64(1, "D")
    changes = []
    for years, row in zip(
        days / 365.25, (np.log(prices) if log else prices).diff().to_numpy(), strict=True
    ):
        tau, row = years[~np.isnan(row)], row[~np.isnan(row)]
        if len(tau) and tau[0] <= YEARS[0] and tau[-1] >= YEARS[-1]:
            changes.append(np.interp(YEARS, tau, row))
    return np.array(changes)


def assert_same(source, quotes, **options):
    panel = constant_maturity(source, maturities=YEARS, **options)
    np.testing.assert_allclose(panel.diff()[1:], by_hand(quotes), atol=1e-12)
    return " ".join(panel.attrs["spdereg"]["notes"])


def nearby(market):
    prices = market.pivot(index="date", columns="rank", values="price")
    return prices.set_axis(market.groupby("rank")["years"].mean().to_numpy(), axis=1)


@pytest.mark.parametrize(
    ("name", "months", "n", "kappa", "se", "quarters", "volatilities"),
    [
        ("natural_gas", (2, 10), 3275, 1.599567, 0.1499, (1.195, 1.861, 1.788, 1.657), (393, 228)),
        ("wti", (2, 10), 3275, 0.533168, 0.0395, (0.654, 0.451, 0.501, 0.515), (346, 289)),
        ("soybeans", (3, 9), 3952, 0.396070, 0.0888, (0.469, 0.292, 0.456, 0.348), (239, 217)),
        ("lumber", (3, 5), 3953, 2.273372, 0.1554, (2.653, 2.270, 2.128, 2.039), (259, 214)),
    ],
)
def test_four_markets(outside_data, name, months, n, kappa, se, quarters, volatilities):
    maturities = np.arange(months[0], months[1] + 1) / 12
    panel = constant_maturity(outside_data / f"futures/{name}.csv", maturities=maturities)
    res = spdereg.LogLinearRV(panel).fit()
    assert len(panel) == n + 1
    assert res.kappa == pytest.approx(kappa, abs=1e-6)
    assert res.bse["kappa"] == pytest.approx(se, abs=5e-5)
    yearly = np.sqrt(252 * (panel.diff() ** 2).mean()).iloc[[0, -1]]
    np.testing.assert_allclose(1000 * yearly, volatilities, atol=0.5)
    seasons = pd.DataFrame({"q": panel.index.quarter}, panel.index)
    seasonal = spdereg.KappaRegression(panel, "0 + C(q)", data=seasons).fit(check=False)
    np.testing.assert_allclose(seasonal.params, quarters, atol=5e-4)


@settings(max_examples=5)
@given(st.integers(0, 100), st.floats(0.01, 100))
def test_neither_the_order_nor_the_currency_matters(quotes, seed, scale):
    shuffled = quotes.sample(frac=1, random_state=seed)
    assert_same(shuffled.assign(price=scale * shuffled["price"]), quotes)


def test_forms_of_frames(quotes):
    days = (quotes["expiry"] - quotes["date"]).dt.days
    assert_same(quotes.drop(columns="expiry").assign(days_to_maturity=days), quotes)
    assert_same(quotes.assign(expiry=quotes["expiry"] - quotes["date"]), quotes)
    assert_same(quotes.set_index(["date", "expiry"]), quotes)
    assert_same(quotes.astype({"date": str, "expiry": str}), quotes)
    assert_same(quotes.assign(volume=1, code=quotes["expiry"].dt.strftime("S%b%y")), quotes)
    stamps = quotes["date"] + pd.to_timedelta(20 * 3600 + np.arange(len(quotes)), unit="s")
    assert_same(quotes.assign(date=stamps.dt.tz_localize("America/Chicago")), quotes)
    assert_same(quotes.set_axis(list("abc"), axis=1), quotes, time="a", expiry="b", value="c")
    holiday = pd.DataFrame({"date": [pd.Timestamp("2000-01-15")]})
    assert "left out: 1" in assert_same(quotes.merge(holiday, "outer"), quotes)
    with pytest.raises(InputError, match="repeated: row 5, row "):
        constant_maturity(pd.concat([quotes, quotes[5:6]], ignore_index=True))


def test_delivery_months_end_where_the_quotes_do(quotes):
    notes = assert_same(quotes.assign(expiry=quotes["expiry"].dt.strftime("%Y-%m")), quotes)
    assert "13 days after the first" in notes


def test_a_file_as_a_spreadsheet_saves_it(quotes):
    both = pd.concat([quotes.assign(symbol="S"), quotes.assign(symbol="C", price=1.5)])
    text = "Prices\n" + both.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y", index=False)
    with pytest.raises(InputError, match=r'several markets: S, C.*columns="symbol:S"'):
        constant_maturity(io.StringIO(text))
    assert_same(io.StringIO(text), quotes, columns="symbol:S")


def test_markets_with_different_expiries_are_not_mixed(quotes):
    other = quotes.assign(expiry=quotes["expiry"] + pd.Timedelta(days=5), code="NGH24")
    with pytest.raises(InputError, match="several markets: CL, NG"):
        constant_maturity(pd.concat([quotes.assign(code="CLH24"), other]))


def test_nearby_prices_with_their_expiries(market):
    wide = market.pivot(index="date", columns="rank", values="price").add_prefix("S")
    expiries = pd.DatetimeIndex(market["expiry"].unique())
    expected = constant_maturity(market)
    for source in (wide.iloc[::-1, ::-1], io.StringIO(wide.assign(volume=1).to_csv())):
        np.testing.assert_allclose(constant_maturity(source, expiry=expiries), expected, atol=1e-12)
    for short in (expiries[3:], expiries[:-1]):
        with pytest.raises(InputError, match="must list every expiry"):
            constant_maturity(wide, expiry=short)
    with pytest.raises(InputError, match="do not move up by one contract"):
        constant_maturity(wide, expiry=expiries + pd.Timedelta(days=4))


def test_an_uncovered_date_loses_only_its_own_change(quotes):
    kept = quotes[(quotes["date"] != "2000-02-15") | (quotes["expiry"] < "2000-08")]
    changes = by_hand(kept)
    assert len(changes) == quotes["date"].nunique() - 3  # The far contracts miss two changes.
    res = spdereg.LogLinearRV(constant_maturity(kept, maturities=YEARS)).fit()
    assert res.kappa == pytest.approx(-np.polyfit(YEARS, np.log((changes**2).sum(axis=0)), 1)[0])
    summary = " ".join(str(res.summary()).split())
    assert "maturities: 2000-02-15, 2000-02-16." in summary
    assert json.loads(res.to_json())["position_unit"] == "year"


def test_the_default_maturities(market):
    panel = constant_maturity(market)
    assert panel.shape[1] == 7 and np.ptp(np.diff(panel.columns)) < 1e-12
    assert len(panel) >= 0.98 * market["date"].nunique()


def test_negative_prices_need_no_logarithm(quotes):
    quotes.loc[9, "price"] = -37.63
    with pytest.raises(InputError, match=r"no logarithm: row 9\..*log=False"):
        constant_maturity(quotes)
    panel = constant_maturity(quotes, maturities=YEARS, log=False)
    np.testing.assert_allclose(panel.diff()[1:], by_hand(quotes, log=False), atol=1e-10)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda q: pd.concat([q, q[4:5].assign(price=1)], ignore_index=True),
            {},
            "repeated: row 4,",
        ),
        (lambda q: q.replace({"expiry": {q["expiry"][0]: q["date"][0]}}), {}, "expiry: row 7, "),
        (lambda q: q.assign(settle=1.0), {}, "Which column holds the prices"),
        (lambda q: q.assign(price=q["price"].astype(str) + "$"), {}, "row 0 is no finite number"),
        (lambda q: q.assign(expiry=0.25), {}, "no whole number of days"),
        (lambda q: q.assign(expiry=30 * (q.index % 7)), {}, "calendar days"),
        (lambda q: q.assign(expiry="SH24"), {}, "expiries cannot be read"),
        (lambda q: q, {"maturities": [3, 6]}, "No date has contracts from 3 to 6 years"),
        (lambda q: q, {"maturities": ["3M"]}, "numbers of years"),
    ],
)
def test_faults_are_named(quotes, change, options, message):
    with pytest.raises(InputError, match=message):
        constant_maturity(change(quotes), **options)


def test_the_command_line(market, tmp_path, capsys):
    paths = [str(tmp_path / name) for name in ("a.csv", "b.csv")]
    halves = market[market["date"] < "2001"], market[market["date"].dt.year == 2001]
    for path, half in zip(paths, halves, strict=True):
        half.to_csv(path, index=False)
    flags = ["--expiry", "expiry", "--maturities", "0.3:0.7:3", "--no-log", "--format", "json"]
    kappa = -np.polyfit(YEARS, np.log((by_hand(halves[0], log=False) ** 2).sum(axis=0)), 1)[0]

    def output(*words):
        assert main([*words, *flags]) == 0
        return json.loads(capsys.readouterr().out)

    assert output("fit", paths[0])["kappa"] == pytest.approx(kappa)
    assert output("compare", *paths)["fits"]["a"]["kappa"] == pytest.approx(kappa)
    assert output("rolling", paths[0], "--by", "Y")["windows"][0]["kappa"] == pytest.approx(kappa)
    halves[0][["date", "expiry", "price"]].to_csv(paths[0], index=False)
    assert main(["fit", paths[0]]) == 2
    assert "their column of --expiry" in capsys.readouterr().err
    assert main(["fit", paths[0], "--no-log"]) == 2
    assert "--log needs --expiry" in capsys.readouterr().err


@pytest.mark.parametrize("model", ["LogLinearRV", "KappaRegression", "WhittleEstimator"])
def test_rolls_withhold_the_inference(market, model):
    with pytest.warns(SPDERegWarning, match="nearby futures prices.*constant_maturity"):
        res = getattr(spdereg, model)(np.log(nearby(market))).fit()
    assert np.isnan(res.bse["kappa"])


def test_rolls_are_found_in_an_array_of_prices_and_by_the_break_test(market):
    prices = nearby(market)
    with pytest.warns(SPDERegWarning, match="constant_maturity"):
        spdereg.LogLinearRV(prices.to_numpy(), positions=prices.columns).fit()
    with pytest.warns(SPDERegWarning, match="constant_maturity"):
        assert np.isnan(spdereg.kappa_break(prices).pvalue)


def test_other_panels_have_no_rolls(market, panel):
    rng = np.random.default_rng(0)
    walks = [pd.DataFrame(rng.normal(size=(500, 3)).cumsum(axis=0), columns=YEARS) for _ in "abcde"]
    for other in (panel, constant_maturity(market), *walks):
        assert ROLLS not in spdereg.LogLinearRV(other).fit().diagnostics().to_frame().index


def test_real_rolls_and_real_yields(outside_data):
    def status(panel):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SPDERegWarning)
            return spdereg.LogLinearRV(panel).fit().diagnostics().to_frame()["status"].get(ROLLS)

    for name, expected in (("wti", "ok"), ("lumber", "fails")):
        quotes = pd.read_csv(outside_data / f"futures/{name}.csv", parse_dates=["date", "expiry"])
        quotes["rank"] = quotes.groupby("date").cumcount()
        quotes["years"] = (quotes["expiry"] - quotes["date"]).dt.days / 365.25
        assert status(np.log(nearby(quotes))) == expected
    for name in ("FRB_H15.csv", "sparkling_30min.wtr"):
        assert status(spdereg.read_panel(outside_data / "real" / name)) is None
