"""A fit whose arms depend on their features, and the lists that it gives for newcomers."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit, log_expit
from scipy.stats import binom

import jaxrb
from experiments import responders
from experiments.programmes import FEATURES, REWARDS, log_of, patients, programme, true_rows
from jaxrb.fitting.features import Doubt, Tilt
from jaxrb.fitting.plausible import plausible_models
from jaxrb.model.features import Feature, FeatureModel
from jaxrb.model.views import fit_of
from tests.fitting.test_review import assert_effects, failed
from tests.helpers import DATA, P_VALUE, Z, cli, said

OPTIONS = {"rewards": {0: 0, 1: 1}, "alpha": 0.2, "at_most": True}


def people(n_arms, seed):
    who = patients(np.random.default_rng(seed), n_arms)
    return who, true_rows(who), who.assign(own_phone=np.where(who.own_phone, "Own", "shared"))


@pytest.fixture(scope="module")
def log():
    _, P, who = people(600, 0)
    return log_of(who, P, np.random.default_rng(1))


@pytest.fixture(scope="module")
def folder(log, tmp_path_factory):
    folder = tmp_path_factory.mktemp("features")
    log.to_csv(folder / "log.csv", index=False)
    line = f"fit --rewards 0=0,1=1 --at-most --features {','.join(FEATURES)} --out"
    (folder / "printed").write_text(cli(line, folder / "m.json", folder / "log.csv").out)
    return folder


def newcomers(n_arms):
    who, P, written = people(n_arms, 2)
    return written.assign(arm=[f"new {at}" for at in who.index], state="0"), P[:, 0, 1, 1] - P[:, 0, 0, 1]


def acted(folder, arms, *more):
    arms.to_csv(folder / "arms.csv", index=False)
    return cli("act --explain --json --seed 0", folder / "m.json", folder / "arms.csv", *more)


def test_a_fit_says_how_well_it_predicts_and_which_features_matter(folder):
    printed = " ".join((folder / "printed").read_text().split())
    assert (
        "with the pooled model" in printed and "matter for the effect of acting: age, own_phone." in printed
    )


def test_newcomers_are_ranked_by_their_features_from_a_file_a_frame_and_a_pickle(folder):
    arms, true = newcomers(200)
    listed = acted(folder, arms).json
    assert (
        np.corrcoef(listed["effect"], true)[0, 1] > 0.9 and abs(np.mean(listed["effect"] - true)) < Z * 0.012
    )
    assert true[np.array(listed["actions"]) == 1].mean() > np.quantile(true, 0.8)
    assert "unknown_type" not in listed["warning_codes"]
    controller = jaxrb.Controller(pickle.loads(pickle.dumps(jaxrb.load(folder / "m.json"))))
    for some in (arms[:50], arms):
        explained = controller.act(some.state, arms=some.arm, features=some, explain=True)
    assert explained.actions.tolist() == listed["actions"] and np.allclose(explained.effect, listed["effect"])
    assert len(explained) == 3 and pickle.loads(pickle.dumps(explained)).tied.tolist() == listed["tied"]


def test_features_are_needed_only_for_newcomers_and_odd_ones_are_counted(folder):
    assert acted(folder, pd.DataFrame({"arm": range(20), "state": 0})).code == 0
    arms = newcomers(10)[0].astype(object)
    assert "there is no column 'age'" in acted(folder, arms.drop(columns="age")).err
    arms.loc[:1, "age"] = 400
    arms.loc[2:4, "own_phone"] = "borrowed"
    arms.loc[5, "own_phone"] = " OWN"
    arms.loc[6, "noise1"] = "NA"
    notes = " ".join(acted(folder, arms).json["warnings"])
    assert (
        "For 2 new arms, 'age' is far outside" in notes and "For 3 new arms, 'own_phone' has a label" in notes
    )
    assert "For 1 new arm, 'noise1' is missing" in notes
    arms.loc[7, "age"] = "forty"
    assert "line 9, age: 'forty' is not a finite number" in acted(folder, arms).err


def test_features_that_add_nothing_give_the_pooled_fit(log):
    fit = jaxrb.fit(log, features=FEATURES[2:], **OPTIONS)
    assert not fit.features.used and said(fit, "The features add nothing")
    assert np.array_equal(fit.bandit.P, jaxrb.fit(log, **OPTIONS).bandit.P)


@pytest.mark.slow
def test_two_features_are_found_among_a_hundred(log):
    noise = np.random.default_rng(0).normal(size=(600, 98))[log.arm]
    wide = pd.concat([log, pd.DataFrame(noise).add_prefix("x")], axis=1)
    names = [*wide.columns[-98:]]
    assert jaxrb.fit(wide, features=["age", "own_phone", *names], **OPTIONS).features.matter == [
        "age",
        "own_phone",
    ]
    assert not jaxrb.fit(wide, features=names, **OPTIONS).features.used


def test_a_feature_may_stand_on_one_row_or_be_missing_but_must_not_change(log):
    few = log[log.arm < 250]
    whole = jaxrb.fit(few, features="age", **OPTIONS)
    once = few.assign(age=few.age.where(few.time == 3))
    assert np.array_equal(jaxrb.fit(once, features="age", **OPTIONS).bandit.P, whole.bandit.P)
    assert jaxrb.fit(few.assign(age=few.age.where(few.arm % 9 > 0)), features="age", **OPTIONS).features.used
    with pytest.raises(jaxrb.InputError, match=r"arm '0' different values of the feature 'age'.*`adjust`"):
        jaxrb.fit(few.assign(age=few.age + few.time // 20), features="age", **OPTIONS)


def test_features_as_people_write_them_give_the_same_fit(log):
    few = log[log.arm < 250].assign(income=lambda log: 300 * log.age - 5000)
    options = OPTIONS | {"features": "income,noise1"}
    clean = jaxrb.fit(few, **options)
    for thousands in (".", "\N{NO-BREAK SPACE}"):
        written = few.assign(
            arm=few.arm + 0.5,
            income=[f"{amount:,}".replace(",", thousands) for amount in few.income],
            noise1=[f"{abs(number)}{'-' * (number < 0)}".replace(".", ",") for number in few.noise1],
        )
        assert jaxrb.fit(written, **options).features.log_loss == pytest.approx(clean.features.log_loss)


def test_features_that_cannot_be_used_are_refused(log):
    few = log[log.arm < 5]
    wide = pd.concat([few, pd.DataFrame(1, few.index, [f"x{number}" for number in range(101)])], axis=1)
    for table, options, cause in (
        (wide, {"features": wide.columns[-101:]}, "the limit is 100"),
        (few, {"features": "height"}, "features names 'height', but the columns are"),
        (few.assign(age=None), {"features": "age"}, "no value in any row"),
        (few.assign(type=1), {"features": "age", "by": "type"}, "name the type among the features"),
        (few.assign(next_state=1).drop(columns="arm"), {"features": "age"}, "need the column 'arm'"),
    ):
        with pytest.raises(jaxrb.InputError, match=cause):
            jaxrb.fit(table, **options, **OPTIONS)


def test_features_are_adjusted_for():
    fit = jaxrb.fit(programme("trait", 0), features="has_carer", rewards=REWARDS)
    assert_effects(fit, 0)
    assert failed(fit) == {"selection": False} and fit.features.used and not fit.features.matter


def test_the_logit_and_its_draws_meet_a_plain_logistic_regression():
    rng = np.random.default_rng(0)
    x = rng.normal(size=500)
    x = (x - x.mean()) / x.std()

    def logits(b):
        return b[:4].reshape(2, 2) + x[:, None, None] * (b[4] + b[5] * np.arange(2))

    up = rng.binomial(6, expit(logits(np.array([-1, -0.5, 1, 1.5, 0.4, -0.6]))))

    def surprise(b):
        return -(up * log_expit(logits(b)) + (6 - up) * log_expit(-logits(b))).sum()

    best = minimize(surprise, np.zeros(6)).x
    nudges = 1e-3 * np.eye(6)
    curvature = [
        [surprise(best + a + b) - surprise(best + a) - surprise(best + b) + surprise(best) for a in nudges]
        for b in nudges
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(np.array(curvature) / 1e-6)))[4:]
    model = FeatureModel(
        [Feature("x", None, x)], np.array([[-0.5], [0.5]]), 1e-6, np.zeros((2, 1, 1)), np.full((2, 2, 2), 0.5)
    )
    tilt = Tilt(model, model.design(), np.stack([6.0 - up, up], 3))
    model = tilt.fitted(model)
    assert (abs(model.coefficients.ravel() - best[4:]) < 0.05 * errors).all()
    doubt = Doubt(tilt, model)
    drawn = np.array([doubt.draw(rng.exponential(size=500), rng).ravel() for _ in range(2000)])
    # A bootstrap over 500 arms has an error of about 1/√1000 of itself.
    assert drawn.std(0) == pytest.approx(errors, rel=Z * np.sqrt(1 / 1000 + 1 / 4000))


def test_the_draws_doubt_the_coefficients(folder):
    bandit = jaxrb.load(folder / "m.json")
    age = fit_of(bandit).features.features[0].values
    models, rng = plausible_models(bandit), np.random.default_rng(0)

    def slope(P):
        return np.polyfit(age, P[:, 0, 1, 1] - P[:, 0, 0, 1], 1)[0]

    slopes = [slope(models.draw(rng, is_thorough=False)[0]) for _ in range(40)]
    assert abs(np.mean(slopes) - slope(people(600, 0)[1])) <= Z * np.std(slopes) < abs(np.mean(slopes))
    assert abs(np.mean(slopes) - slope(bandit.P)) <= np.std(slopes)


@pytest.mark.slow
def test_many_numeric_states_and_missing_readings():
    """Machines wear by a step at a time, the faster the heavier their load."""
    rng = np.random.default_rng(0)
    load = rng.random(150)
    state = np.zeros(150, int)
    weeks = []
    for week in range(40):
        action = rng.random(150) < 0.1
        read = np.where(rng.random(150) < 0.15, np.nan, state)
        weeks.append(
            pd.DataFrame({"arm": range(150), "time": week, "state": read, "action": 1 * action, "load": load})
        )
        state = np.where(action, 0, np.minimum(state + (rng.random(150) < expit(3 * load - 2)), 9))
    fit = jaxrb.fit(pd.concat(weeks), features="load", rewards={state: -state for state in range(10)})
    model = fit_of(fit.bandit).features
    assert model.basis.shape == (10, 1)
    # Each end of the range rests on a few hundred transitions.
    assert model.rows([np.array([0.1, 0.9])])[:, 2, 0, 3] == pytest.approx(expit([-1.7, 0.7]), abs=Z * 0.025)


def test_a_file_of_format_5_opens_whole_and_damage_is_named(tmp_path):
    stored = json.loads((DATA / "instance-format-5.json").read_text())
    bandit = jaxrb.load(DATA / "instance-format-5.json")
    again = bandit.to_dict()
    assert again.keys() == stored.keys() and again["evidence"]["one_step"] == stored["evidence"]["one_step"]
    assert all(
        again[key] == stored[key] for key in ("checks", "assumption", "action_shares", "feature_model")
    )
    with warnings.catch_warnings(action="error"):
        assert jaxrb.Controller(bandit).act(
            ["lapsed"], arms=["new"], features={"has_carer": [1]}, budget=0
        ) == [0]
    for change, cause in (
        (
            {"feature_model": stored["feature_model"] | {"basis": [[1]]}},
            "feature_model: it must be as fit wrote",
        ),
        ({"feature_model": []}, "feature_model: it must be as fit wrote"),
        ({"action_shares": [[2, 0], [1, 0]]}, "action_shares must have"),
    ):
        (tmp_path / "m.json").write_text(json.dumps(stored | change))
        with pytest.raises(jaxrb.InputError, match=cause):
            jaxrb.load(tmp_path / "m.json")


@pytest.mark.slow
def test_features_gain_nearly_what_the_truth_does_on_newcomers_and_lose_nothing_on_long_logs():
    """A short form of `experiments.responders`."""
    pooled, noise, features, truth = np.mean([responders.on_newcomers(seed) for seed in range(3)], 0)
    assert features > 0.95 * truth and noise > 0.99 * pooled and pooled < 0.6 * truth
    by_arm, with_features = responders.on_long_logs(0)
    assert with_features > 0.99 * by_arm


@pytest.mark.slow
def test_the_intervals_of_a_gain_and_of_a_step_cover_the_truth(monkeypatch):
    monkeypatch.setattr("jaxrb.study.draws._MOST_REPLANNED", 0)
    _, low, high, true = np.array([responders.intervals(seed, draws=20) for seed in range(4)]).T
    assert (binom.cdf(((low <= true) & (true <= high)).sum(1), 4, 0.9) > 10 * P_VALUE).all()
