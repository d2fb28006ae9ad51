"""Draws of derived tables, their sensitivity to the priors, and the DataTree for ArviZ."""

import pickle

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import heapbayes as hb
from heapbayes.bayes import datatree
from heapbayes.results.sampling import SamplingVariance, with_noise
from tests.support.designs import ACGY

EFFECT = {"effect": lambda r: r.incidence_effect()}
NEW = pd.DataFrame({"age": [20, 30], "school": [3, 9], "treated": [0, 1]})
TABLES = {
    "predict": lambda r: r.predict(),
    "predict new": lambda r: r.predict(NEW, "survival"),
    "incidence_effect": lambda r: r.incidence_effect(),
    "marginal_effects": lambda r: r.marginal_effects(),
    "shifts": lambda r: r.shifts(),
    "cutpoints": lambda r: r.cutpoints(),
    "corrected": lambda r: r.corrected(),
    "share": lambda r: r.share(at_least=5, by="treated"),
    "mean": lambda r: r.mean(),
}

pytestmark = pytest.mark.filterwarnings("ignore::heapbayes.ConvergenceWarning")  # short chains


@pytest.fixture(scope="module")
def data():
    return hb.datasets.acgy(600, seed=3)


@pytest.fixture(scope="module")
def model(data):
    return hb.HeapedHazard(
        "duration ~ age + school", data, treatment="treated", frailty=None, **ACGY
    )


@pytest.fixture(scope="module")
def post(model):
    return model.sample(400, 2, seed=0, progress=False)


@pytest.fixture(scope="module")
def tree(post):
    return post.to_arviz(progress=False)


@pytest.mark.parametrize("name", TABLES)
def test_the_draws_of_a_table_give_its_figures(post, name):
    table = TABLES[name](post)
    draws = table.draws
    assert draws.shape == (800, len(table)) and draws.equals(TABLES[name](post).draws)
    np.testing.assert_allclose(draws.mean(), table.estimate, atol=1e-12)
    finite = np.isfinite(table.upper) & (table.estimate.abs() > 0.02)
    widths = (draws.quantile(0.975) - draws.quantile(0.025)).to_numpy()[finite]
    np.testing.assert_allclose(widths, (table.upper - table.lower)[finite], rtol=0.15, atol=1e-9)


def test_draws_keep_what_ties_the_rows_together(post):
    np.testing.assert_allclose(post.predict().draws.sum(axis=1), 1, atol=1e-6)
    assert post.predict().draws.columns.tolist() == list(range(19))
    assert post.predict(NEW).draws.columns.names == ["row", "value"]
    median = post.quantile(0.25)
    assert median.lower.iloc[0] <= median.draws.median().iloc[0] <= median.upper.iloc[0]
    table = post.shifts()
    assert table.draws.columns.equals(table.index)


def test_a_fit_has_no_draws_and_a_saved_posterior_has(model, post, tmp_path):
    with pytest.raises(AttributeError, match="Only a posterior's"):
        _ = model.fit().incidence_effect().draws
    assert pickle.loads(pickle.dumps(post.predict())).equals(post.predict())
    assert pickle.loads(pickle.dumps(post)).shifts().draws.equals(post.shifts().draws)
    post.save(tmp_path / "post.nc", data=False)
    loaded = hb.load(tmp_path / "post.nc")
    pd.testing.assert_frame_equal(loaded.shifts().draws, post.shifts().draws)
    with pytest.raises(hb.DataError, match="data=False"):
        _ = loaded.incidence_effect().draws


def test_the_sensitivity_of_a_quantity_is_that_of_sampling_again(model, post):
    priors = {
        "sceptic": {"shift": hb.Prior("Normal", sigma=0.02)},
        "rare": {"p": hb.Prior("Beta", alpha=1, beta=3)},
    }
    last = {"total": lambda r: r.incidence_effect().draws.iloc[:, -1]}
    table = post.sensitivity(priors, quantities=EFFECT | last, progress=False)
    sweep = hb.prior_sweep(
        model, priors, quantities=EFFECT, seed=1, progress=False, draws=400, chains=2
    )
    assert table.index[:2].tolist() == ["effect[0]", "effect[1]"] and "beta[age]" in table.index
    assert table.loc["total"].equals(table.loc["effect[17]"])
    for name, part in sweep.groupby("prior"):
        own = table.loc[table.index.str.startswith("effect")]
        again = part.set_index("parameter").estimate[own.index]
        assert (((again - own["mean"]) / own.sd - own[name]).abs() < 0.3).all()
    assert table.loc["effect[0]":"effect[17]", "sceptic"].abs().max() > 0.5
    for figure in (table.plot(), sweep.plot()):
        assert figure.axes[0].get_yticklabels()[0].get_text() == "effect[0]"
    plt.close("all")
    with pytest.raises(hb.SpecificationError, match="gave no draws"):
        post.sensitivity(quantities={"effect": lambda r: r.incidence_effect().tail(1)})


def test_compare_takes_derived_tables(model, post):
    fit = model.fit()
    table = hb.compare(fit.incidence_effect(), post.incidence_effect())
    assert table.index.name == "value" and table.columns[[0, 3]].tolist() == ["mle", "posterior"]
    np.testing.assert_array_equal(table.posterior_upper, post.incidence_effect().upper)
    assert len(table.plot().axes[0].get_yticklabels()) == 18
    plt.close("all")
    other = hb.compare(a=fit.predict(), b=model.without_heaping().fit().predict())
    assert other.note[5] == "differ" and other.note[0] == ""
    with pytest.raises(hb.SpecificationError, match="same kind of rows"):
        hb.compare(fit.predict(), fit.shifts())
    with pytest.raises(hb.SpecificationError, match="either results, or tables"):
        hb.compare(fit, fit.shifts())


def test_arviz_summarises_what_we_do(post, tree, data):
    table = az.summary(tree, round_to="none").loc[post.params.index]
    np.testing.assert_allclose(table["mean"], post.params)
    np.testing.assert_allclose(table["r_hat"], post.summary().r_hat)
    assert (
        tree["observed_data"]["reported"].values.tolist() == data.duration.clip(upper=18).tolist()
    )


@pytest.mark.filterwarnings("ignore:.*Pareto")
def test_arviz_leaves_out_and_compares_as_we_do(model, post, tree):
    plain = model.without_heaping().sample(400, 2, seed=0, progress=False)
    theirs, ours = az.loo(tree, pointwise=True), post.loo(progress=False)
    assert theirs.elpd == pytest.approx(ours.elpd, abs=0.3) and theirs.n_data_points == 600
    np.testing.assert_allclose(theirs.elpd_i, ours.elpd_i, atol=0.15)
    ranked = az.compare({"heaps": tree, "none": plain.to_arviz(progress=False)}, round_to="none")
    own = hb.compare_loo(heaps=post, none=plain)
    assert ranked.index.tolist() == own.index.tolist()
    np.testing.assert_allclose(ranked["dse"], own["dse"], atol=0.2)


def test_the_other_functions_of_arviz_take_it_as_it_is(post, tree):
    pit = az.loo_pit(tree)["reported"]
    assert pit.shape == (600,) and abs(pit.mean() - 0.5) < 0.05
    scaled = az.psense_summary(tree, var_names=["beta"])
    assert (scaled["prior"] < scaled["likelihood"]).all()
    assert az.plot_ppc_rootogram(tree).viz["figure"].item().axes
    assert len(az.plot_prior_posterior(tree, var_names=["p", "q"]).viz["figure"].item().axes) >= 2
    plt.close("all")


def test_predictive_draws_are_those_of_each_person(post, tree, data):
    drawn = tree["posterior_predictive"]["reported"].mean(("chain", "draw")).to_numpy()[:40]
    curves = post.predict(data.iloc[:40], "reported")
    expected = (curves.value * curves.estimate).groupby(curves.row).sum()
    assert np.abs(drawn - expected).max() < 4 * 9 / np.sqrt(800) < expected.std()


def test_counts_are_people_and_a_large_sample_says_what_to_call(monkeypatch):
    table = pd.DataFrame({"y": [3, 1, 0, 2], "n": [40, 25, 20, 15]})
    post = hb.HeapedOrdinal("y ~ 1", table, counts="n").sample(200, 2, seed=0, progress=False)
    tree = post.to_arviz(progress=False)
    assert tree["observed_data"]["reported"].values.tolist() == table.y.repeat(table.n).tolist()
    assert az.loo(tree).elpd == pytest.approx(post.loo(progress=False).elpd, abs=0.05)
    monkeypatch.setattr(datatree, "_MOST_VALUES", 10_000)
    with pytest.warns(UserWarning, match=r"post.loo\(\).*draws=50"):
        tree = post.to_arviz(progress=False)
    assert "log_likelihood" not in tree and tree["posterior_predictive"]["reported"].shape == (
        2,
        50,
        100,
    )
    assert post.to_arviz(50, progress=False)["log_likelihood"]["reported"].shape == (2, 50, 100)


def test_spells_and_panels_give_what_they_have():
    spells = hb.read_model("spells").sample(50, 2, seed=0, progress=False, tune=100)
    tree = spells.to_arviz(progress=False)
    total = tree["log_likelihood"]["reported"][0, 0].sum()
    assert total == pytest.approx(spells.model.loglike(spells.draws.iloc[0]))
    seen, drawn = (
        tree[name]["reported"].mean().item() for name in ("observed_data", "posterior_predictive")
    )
    assert drawn == pytest.approx(seen, rel=0.1)
    with pytest.warns(UserWarning, match="no groups for the reports"):
        tree = hb.read_model("brackets").sample(50, 2, seed=0, progress=False).to_arviz()
    assert set(tree.children) == {"posterior", "sample_stats", "log_prior", "prior"}


def test_shares_that_noise_pushes_below_zero_still_add_up():
    values = np.random.default_rng(0).dirichlet([0.5, 50, 50], 500)
    sampling = SamplingVariance.of_roots(np.ones(3), lambda: [np.array([[0.01, -0.01, 0]])])
    found = with_noise(values, sampling.draw(len(values), np.random.default_rng(0)), (0, 1))
    assert found.min() == 0
    np.testing.assert_allclose(found.sum(axis=1), 1, atol=1e-9)
    np.testing.assert_allclose(found.mean(axis=0), values.mean(axis=0))
