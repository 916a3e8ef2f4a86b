"""Terms, their names, and hypotheses about them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelwise as pw


def test_terms_are_named_as_typed_and_equal_hand_made_columns(data):
    fit = pw.feols("log(w) ~ I(x**2) + np.exp( z ) + C(year) + x:z + kind | worker", data)
    years = [f"C(year)[T.{year}]" for year in range(2001, 2005)]
    assert list(fit.coef().index) == ["I(x**2)", "np.exp( z )", *years, "kind[T.b]", "kind[T.c]", "x:z"]
    dummies = [pd.get_dummies(data[name], drop_first=True) for name in ("year", "kind")]
    made = pd.DataFrame(np.column_stack([data.x**2, np.exp(data.z), *dummies, data.x * data.z])).add_prefix("c")
    by_hand = pw.feols(f"y ~ {' + '.join(made)} | worker", made.assign(y=np.log(data.w), worker=data.worker))
    assert_allclose(fit.tidy(), by_hand.tidy(), rtol=1e-9)
    assert fit.test("I(x ** 2) = 0").pvalue == pytest.approx(fit.pvalue()["I(x**2)"])
    assert fit.test("C(year)[T.2001] = x:z").statistic == pytest.approx(by_hand.test("c2 = c8").statistic)


@pytest.mark.parametrize(
    ("name", "typed"),
    [
        *((name, f"`{name}`") for name in ("hourly pay", "a|b~c", "it's", "=1+1", "2020", "__import__('os').abort()")),
        *((name, name) for name in ("größe", "工资", "वेतन", "µ", "Sepal.Length", "class", "log", "C")),
    ],
)
def test_any_column_name(data, name, typed):
    plain = pw.feols("y ~ w + log(w) + C(kind) | firm", data, cluster="region")
    fit = pw.feols(f"y ~ {typed} + log({typed}) + C(kind) | firm", data.rename(columns={"w": name}), cluster="region")
    assert list(fit.coef().index[:2]) == [name, f"log({typed})"]
    assert_allclose(fit.tidy(), plain.tidy())
    assert fit.test(f"{typed} = 0").pvalue == pytest.approx(plain.pvalue()["w"])
    as_id = pw.feols(f"y ~ x | {typed}^kind", data.rename(columns={"firm": name}), cluster=name)
    assert_allclose(as_id.tidy(), pw.feols("y ~ x | firm^kind", data, cluster="firm").tidy())


@pytest.mark.parametrize(
    "terms",
    [
        "poly(x, 2)",
        "bs(x, df=4)",
        "C(kind, contr.treatment('b'))",
        "x * kind",
        "I(kind == 'a')",
        "C(year // 2)",
        "{x + z}",
    ],
)
def test_prediction_codes_new_rows_as_the_sample(data, terms):
    fit = pw.feols(f"y ~ {terms} | firm", data)
    assert_allclose(fit.predict(data.head(3)), fit.fitted().head(3))
    assert not any("_pw" in name for name in fit.coef().index)


@pytest.mark.parametrize("kind", ["iid", "HC1", "HC3", "CR1", "CR2", "CR3", "moulton"])
def test_wald_of_one_coefficient_is_the_t_test(data, kind):
    fit = pw.feols("y ~ x + z | worker + year", data, cluster="firm", vcov=kind)
    pvalues = [fit.test("z = 0").pvalue, fit.test("2 * z + x = x").pvalue, fit.delta("z").pvalue]
    assert_allclose(pvalues, fit.pvalue()["z"])


def test_restrictions_and_delta(data):
    fit = pw.feols("y ~ x + z + w | worker", data, vcov={"CRV1": "firm"})
    b, v, rows = fit.coef().to_numpy(), fit.vcov().to_numpy(), np.array([[1, 1, 0], [0, 0, 1]])
    gap = rows @ b - [1, 0]
    for text in ("x + z = 1, w = 0", ["(x + z) / 2 == 0.5", "w", "w + x = 1 - z"]):
        assert fit.test(text).statistic == pytest.approx(gap @ np.linalg.solve(rows @ v @ rows.T, gap) / 2)
    slope = np.exp(b[0]) * np.array([1 / b[1] ** 2, -2 / b[1] ** 3, 0])
    found = fit.delta("exp(x) / z^2")
    assert_allclose([found.estimate, found.se], [np.exp(b[0]) / b[1] ** 2, np.sqrt(slope @ v @ slope)])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x * z = 1", "not linear"),
        ("xx = 0", "'xx'.*'x'"),
        ("1 = 1", "restricts no"),
        ("x = 1, x = 2", "contradict"),
        ("x > 0", "Cannot read"),
        ("", "Expected text"),
        ("print(x)", "Cannot read"),
    ],
)
def test_bad_hypotheses(data, text, message):
    fit = pw.feols("y ~ x + z | worker", data, cluster="firm")
    for run in (fit.test, fit.wild_bootstrap):
        with pytest.raises(pw.PanelwiseError, match=message):
            run(text)
