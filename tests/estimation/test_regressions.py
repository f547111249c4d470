"""Random effects, splines and families. Figures from R are those that meadow.R prints."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from helpers import close
from meadow import meadow
from scipy import integrate, optimize, stats
from scipy.special import expit, ndtr

import instar
from instar import InputError, analyze, build
from instar.discrete.kernels.quadrature import kernel_law
from instar.environment.laws import law_from

MEADOW = meadow()
SIZES = np.array([0.2, 1, 2, 3, 3.9, 4.3])


def built(rate, formula, family=None, frame=MEADOW, **options):
    families = {rate: family} if family else {}
    return build(frame, formulas={rate: formula}, families=families, **options)


def values(result, rate, names):
    return [result.parameters[f"{rate}_{name}"] for name in names.split()]


def written_rate(result, rate, z):
    """The model file's own expression, with every input at 0."""
    words = tomllib.loads(result.toml)
    names = dict.fromkeys(words.get("inputs", ()), 0) | words["parameters"]
    names |= {"z": z, "max": np.maximum, "exp": np.exp, "logistic": expit}
    return eval(words["define"][rate].replace("^", "**"), names)


@pytest.mark.parametrize(
    ("rate", "formula", "names", "expected"),
    [
        ("growth", "z + (1|year)", "by_year_sd sd", [0.7985081, 0.545776, 0.1784745, 0.370773]),
        (
            "growth",
            "z + (1|year) + (1|plot)",
            "by_year_sd by_plot_sd sd",
            [0.7555245, 0.5529922, 0.1735779, 0.1393265, 0.3530624],
        ),
        (
            "growth",
            "z + (1|year/plot)",
            "by_year_plot_sd by_year_sd sd",
            [0.7745657, 0.5510605, 0.1134442, 0.1694083, 0.3567578],
        ),
        (
            "growth",
            "z + (z|year)",
            "by_year_sd z_by_year_sd with_growth_z_by_year sd",
            [0.7715099, 0.5554885, 0.21528, 0.08258583, -0.6200092, 0.3596397],
        ),
        (
            "growth",
            "z + (z||year)",
            "by_year_sd z_by_year_sd sd",
            [0.7778027, 0.553291, 0.1860771, 0.07127531, 0.3603265],
        ),
        (
            "survival",
            "z + (1|year) + (1|plot)",
            "by_year_sd by_plot_sd",
            [-0.6927773, 0.5875315, 0.5885384, 0.6107574],
        ),
        ("seeds", "z + (1|year)", "by_year_sd", [-0.1662997, 0.4889613, 0.336405]),
    ],
)
def test_random_effects_agree_with_lme4(rate, formula, names, expected):
    assert values(built(rate, formula), rate, f"intercept z {names}") == close(expected, 2e-4)


@pytest.mark.long
def test_errors_and_aic_agree_with_lme4():
    formulas = {"growth": "z + (1|year)", "survival": "z + (1|year) + (1|plot)"}
    fits = build(MEADOW, formulas=formulas).fits
    assert list(fits.growth.standard_errors.values()) == close([0.06955409, 0.01413673], 1e-4)
    # lme4 refits by maximum likelihood for the AIC, and differentiates the determinant for errors.
    assert fits.growth.aic[formulas["growth"]] == close(487.4992, 0, 0.1)
    assert list(fits.survival.standard_errors.values()) == close([0.3509872, 0.06996033], 0.02)
    assert fits.survival.aic[formulas["survival"]] == close(1068.999, 0, 1e-3)


@pytest.mark.long
def test_negative_binomial_agrees_with_r():
    plain = built("seeds", "z", "negative-binomial")
    assert values(plain, "seeds", "intercept z dispersion") == close(
        [-0.1183474, 0.4935992, 0.7436606], 1e-5
    )
    assert plain.fits.seeds.standard_errors.seeds_dispersion == close(0.05562785, 1e-3)
    assert plain.fits.seeds.aic["z"] == close(3714.105, 0, 1e-3)
    # glmer.nb puts the expected curvature into Laplace's approximation, and not the observed one.
    mixed = built("seeds", "z + (1|year)", "negative-binomial")
    expected = [-0.1664774, 0.491883, 0.296987, 0.8216747]
    assert values(mixed, "seeds", "intercept z by_year_sd dispersion") == close(expected, 0, 0.005)


@pytest.mark.parametrize(
    ("rate", "formula", "expected"),
    [
        ("growth", "s(z, bs='cr')", [0.9434162, 1.478759, 1.719825, 2.360226, 3.09218, 3.29083]),
        (
            "growth",
            "splines::ns(z, knots=c(1, 2.5))",
            [0.9722446, 1.450906, 1.746803, 2.305373, 3.203863, 3.637946],
        ),
        (
            "survival",
            "s(z, bs='cr', k=7)",
            [0.3596288, 0.5338712, 0.5439348, 0.6894217, 0.9011164, 0.9457359],
        ),
        (
            "growth",
            "s(z, bs='cr') + s(year, bs='re')",
            [0.9573432, 1.463596, 1.737553, 2.344824, 3.09945, 3.328021],
        ),
        ("growth", "ns(z, df=4)", [0.9419961, 1.491647, 1.666707, 2.377165, 3.098782, 3.342919]),
        (
            "survival",
            "bs(z, 5)",
            [0.3464179, 0.5500357, 0.5353365, 0.6866994, 0.8986184, 0.8962187],
        ),
        ("growth", "cr(z, df=5)", [0.9416811, 1.492021, 1.666569, 2.377245, 3.099006, 3.343803]),
        ("growth", "poly(z, 3)", [1.011897, 1.409524, 1.775695, 2.31152, 3.21781, 3.816843]),
    ],
)
@pytest.mark.long
def test_splines_agree_with_mgcv_and_r(rate, formula, expected):
    assert written_rate(built(rate, formula), rate, SIZES) == close(expected, 2e-5)


@pytest.mark.parametrize(
    ("rate", "formula", "expected"),
    [
        ("growth", "s(z)", [0.9392855, 1.488927, 1.722855, 2.357399, 3.092483, 3.309489]),
        (
            "survival",
            "s(z, bs='tp', k=5)",
            [0.3561028, 0.5391698, 0.5409902, 0.6867801, 0.9052238, 0.9508508],
        ),
        (
            "growth",
            "s(z) + (1|year)",
            [0.9530434, 1.473948, 1.742032, 2.342608, 3.099481, 3.343185],
        ),
    ],
)
@pytest.mark.long
def test_thin_plate_splines_agree_with_mgcv(rate, formula, expected):
    """The cubic regression spline is 0.7% away."""
    assert written_rate(built(rate, formula), rate, SIZES) == close(expected, 3e-4)


@pytest.mark.long
def test_lambda_is_that_of_a_kernel_made_in_r():
    formulas = {"survival": "s(z)", "growth": "s(z)", "seeds": "z | 1"}
    families = {"seeds": "zero-inflated-negative-binomial"}
    result = build(MEADOW, formulas=formulas, families=families, bootstrap=10, seed=1)
    assert result.lambda_ == close(0.761504, 2e-5)
    assert np.mean(result.draws["growth_sd"]) == close(result.parameters["growth_sd"], 0.05)


@pytest.mark.parametrize(
    ("rate", "family", "shapes", "expected"),
    [
        (
            "seeds",
            "zero-inflated-poisson",
            "zero_share",
            [0.4018556, 0.4464292, 0.3465303, 3993.517],
        ),
        (
            "seeds",
            "zero-inflated-negative-binomial",
            "zero_share dispersion",
            [0.2078309, 0.4913508, 0.2755282, 2.353236, 3645.641],
        ),
        (
            "growth",
            "skew-normal",
            "scale shape",
            [0.7908898, 0.5500044, 0.4888721, 0.9794887, 560.0181],
        ),
    ],
)
@pytest.mark.long
def test_families_agree_with_pscl_and_sn(rate, family, shapes, expected):
    result = built(rate, "z", family)
    found = [*values(result, rate, f"intercept z {shapes}"), result.fits[rate].aic["z"]]
    assert found == close(expected, 2e-5)


@pytest.mark.long
def test_students_t_agrees_with_mgcv():
    result = built("growth", "s(z, bs='cr')", "student-t")
    expected = [0.9600492, 1.479872, 1.716156, 2.355026, 3.095106, 3.302872]
    assert written_rate(result, "growth", SIZES) == close(expected, 2e-5)
    assert values(result, "growth", "scale df") == close([0.3554698, 18.32557], 2e-4)


@pytest.mark.parametrize(
    ("spelling", "plain"),
    [
        ("z + z**2", "z + I(z**2)"),
        ("z + z^2", "z + I(z**2)"),
        ("log(z + 1)**2", "I(log(z + 1)**2)"),
        ("(z + plot)^2", "z * plot"),
        ("(z + plot)**2", "z * plot"),
        ("z + as.factor(year)", "z + C(year)"),
        ("z + (1|factor(year))", "z + (1|year)"),
        ("poly(z, 2, raw=TRUE)", "poly(z, 2)"),
        ("s(z, bs='cr', k=5, fx=TRUE)", "cr(z, df=5)"),
    ],
)
@pytest.mark.long
def test_equal_spellings_give_one_fit(spelling, plain):
    assert built("growth", spelling).fits.growth.aic[spelling] == close(
        built("growth", plain).fits.growth.aic[plain]
    )


@pytest.mark.long
def test_a_group_is_the_same_however_its_columns_are_written():
    def correlation(frame, group):
        formulas = {"survival": "z + (1|year:plot)", "growth": f"z + (1|{group})"}
        parameters = build(frame, formulas=formulas | {"establishment": "1"}).parameters
        (found,) = (value for name, value in parameters.items() if "_with_" in name)
        return found

    expected = correlation(MEADOW, "year:plot")
    assert correlation(MEADOW, "plot:year") == close(expected, 1e-3)
    assert correlation(MEADOW.rename(columns={"year": "Year"}), "Year:plot") == close(
        expected, 1e-3
    )


def doubts(result):
    return " ".join(notice.message for notice in result._notices if notice.code == "doubtful_fit")


@pytest.mark.long
def test_doubtful_fits_are_named():
    assert not doubts(built("growth", "z + (z|year) + (1|plot)", "student-t"))
    assert "growth_shape is at" in doubts(
        built("growth", "z", "skew-normal", with_growth(stats.expon()))
    )
    assert "growth_df is at" in doubts(
        built("growth", "z", "student-t", with_growth(stats.t(1.2, 0, 0.02)))
    )
    alike = pd.concat([MEADOW.head(100).assign(year=year) for year in range(4)])
    assert "growth_by_year is estimated at 0" in doubts(
        built("growth", "z + (1|year)", frame=alike)
    )
    copied = MEADOW.assign(fyear=MEADOW.year)
    assert "in one year only" in doubts(built("growth", "z + (1|fyear)", frame=copied))


@pytest.mark.parametrize(
    ("basis", "expected", "tolerance"),
    [
        ("s(z, bs='cr')", [0.9434162, 1.478759, 1.719825, 2.360226, 3.09218, 3.29083], 2e-5),
        ("s(z)", [0.9392855, 1.488927, 1.722855, 2.357399, 3.092483, 3.309489], 3e-4),
    ],
)
@pytest.mark.long
def test_a_spline_does_not_depend_on_the_unit_of_size(basis, expected, tolerance):
    frame = MEADOW.assign(
        size=1000 * MEADOW["size"] + 5000, size_next=1000 * MEADOW.size_next + 5000
    )
    curve = written_rate(built("growth", basis, frame=frame), "growth", 1000 * SIZES + 5000)
    assert (curve - 5000) / 1000 == close(expected, tolerance)


@pytest.mark.parametrize(
    ("power", "k", "expected"),
    [
        (1, 20, [26.96209, 28.08405, 40.63589, 83.52724, 134.6462, 272.5428]),
        (3, 10, [22.15001, 30.0441, 38.86845, 44.43209, 43.10141, 41.50352]),
    ],
)
@pytest.mark.long
def test_splines_of_large_scattered_counts_converge(power, k, expected):
    """The search leaps to a wiggliness far from where it started."""
    frame = MEADOW.assign(size=MEADOW["size"] ** power, seeds=20 * MEADOW.seeds)
    result = built("seeds", f"s(z, bs='cr', k={k})", frame=frame)
    assert written_rate(result, "seeds", SIZES) == close(expected, 1e-3)


def zero_inflated(counts, share, y):
    return np.log((1 - share) * counts.pmf(y) + share * (y == 0))


def skew_normal(mean, scale, shape):
    return stats.skewnorm(shape, mean - stats.skewnorm.mean(shape, 0, scale), scale)


def with_growth(noise):
    rng = np.random.default_rng(3)
    grown = 0.8 + 0.55 * MEADOW["size"] + noise.rvs(len(MEADOW), random_state=rng)
    return MEADOW.assign(size_next=MEADOW.size_next.mask(MEADOW.survival == 1, grown))


HEAVY_TAILED = with_growth(stats.t(4, 0, 0.2))
SKEWED = with_growth(skew_normal(0, 0.6, -4))


@pytest.mark.parametrize(
    ("rate", "family", "frame", "shapes", "start", "log_density"),
    [
        (
            "growth",
            "student-t",
            HEAVY_TAILED,
            "scale df",
            [0.2, 4],
            lambda y, eta, scale, df: stats.t.logpdf(y, df, eta, scale),
        ),
        (
            "growth",
            "skew-normal",
            SKEWED,
            "scale shape",
            [0.6, -4],
            lambda y, eta, *shapes: skew_normal(eta, *shapes).logpdf(y),
        ),
        (
            "seeds",
            "zero-inflated-poisson",
            MEADOW,
            "zero_share",
            [0.3],
            lambda y, eta, share: zero_inflated(stats.poisson(np.exp(eta)), share, y),
        ),
        (
            "seeds",
            "zero-inflated-negative-binomial",
            MEADOW,
            "zero_share dispersion",
            [0.25, 3],
            lambda y, eta, share, k: zero_inflated(
                stats.nbinom(k, k / (k + np.exp(eta))), share, y
            ),
        ),
    ],
    ids=["t", "skew", "zip", "zinb"],
)
@pytest.mark.long
def test_families_maximise_scipys_likelihoods(rate, family, frame, shapes, start, log_density):
    column = "size_next" if rate == "growth" else "seeds"
    z, y = frame[["size", column]].dropna().to_numpy().T
    best = optimize.minimize(
        lambda p: -log_density(y, p[0] + p[1] * z, *p[2:]).sum(),
        [0.6, 0.5, *start],
        method="SLSQP",
        bounds=[(0, 1), (0, 1), *(sorted([value / 2, value * 2]) for value in start)],
        tol=1e-11,
    )
    result = built(rate, "z", family, frame)
    assert values(result, rate, f"intercept z {shapes}") == close(best.x, 2e-4)
    assert result.fits[rate].aic["z"] == close(2 * best.fun + 2 * len(best.x), 1e-7)


@pytest.mark.long
@pytest.mark.parametrize("family", ["student-t", "skew-normal"])
def test_the_model_file_has_the_fitted_kernel(family, tmp_path):
    """Against a midpoint rule on SciPy's distributions, with the evicted at the nearest end."""
    frame = HEAVY_TAILED if family == "student-t" else SKEWED
    families = {"growth": family, "seeds": "zero-inflated-negative-binomial"}
    result = build(frame, formulas={"survival": "s(z)", "seeds": "z + (1|year)"}, families=families)
    result.save(tmp_path / "model.toml")
    p = result.parameters
    low, high = result.model.stages["individual"].state["z"]
    edges = np.linspace(low, high, 601)
    z = (edges[1:] + edges[:-1]) / 2
    edges[[0, -1]] = -np.inf, np.inf
    mean = p["growth_intercept"] + p["growth_z"] * z
    if family == "student-t":
        growth = stats.t(p["growth_df"], mean, p["growth_scale"])
    else:
        growth = skew_normal(mean, p["growth_scale"], p["growth_shape"])
    seeds = (1 - p["seeds_zero_share"]) * np.exp(p["seeds_intercept"] + p["seeds_z"] * z)
    recruits = np.diff(stats.norm.cdf(edges, p["recruit_size_intercept"], p["recruit_size_sd"]))
    establishment = np.exp(p["establishment_intercept"])
    kernel = np.diff(growth.cdf(edges[:, None]), axis=0) * written_rate(result, "survival", z)
    kernel += np.outer(recruits, seeds * establishment)
    expected = np.linalg.eigvals(kernel).real.max()
    assert analyze(instar.load(tmp_path / "model.toml")).lambda_ == close(expected, 1e-4)


def test_establishment_by_year_agrees_with_lme4():
    """The recruits of each year, with the log of its predicted seeds as their offset."""
    result = built("survival", "z + (1|year)")
    assert values(result, "establishment", "intercept by_year_sd") == close(
        [-2.892105, 1.526775], 1e-3
    )


@pytest.mark.parametrize(
    "family", ["negative-binomial", "zero-inflated-poisson", "zero-inflated-negative-binomial"]
)
@pytest.mark.long
def test_litters_have_the_variance_of_the_seeds(family):
    result = built("seeds", "1", family)
    p = result.parameters
    mean = np.exp(p["seeds_intercept"])
    k = p.get("seeds_dispersion", 1e9)
    counts = np.arange(1, 500)
    chances = (1 - p.get("seeds_zero_share", 0)) * stats.nbinom.pmf(counts, k, k / (k + mean))
    mean = chances @ counts
    litter = tomllib.loads(result.toml)["stages"]["individual"]["produces"]["individual"]["litter"]
    assert mean + mean**2 / eval(litter["dispersion"], dict(p)) == close(
        chances @ counts**2 - mean**2, 1e-4
    )


def yearly(seed, years, each, correlation=0.7):
    """Survival and growth share their good years. The sds are 0.5 and 0.2."""
    rng = np.random.default_rng(seed)
    effects = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], years)
    year = np.repeat(np.arange(years), each)
    z = rng.normal(0, 1, len(year))
    alive = rng.random(len(z)) < expit(0.5 + 0.5 * z + 0.5 * effects[year, 0])
    grown = 0.6 * z + 0.2 * effects[year, 1] + rng.normal(0, 0.5, len(z))
    return pd.DataFrame(
        {
            "year": year,
            "size": z,
            "size_next": np.where(alive, grown, np.nan),
            "survival": alive * 1,
        }
    )


BY_YEAR = {"survival": "z + (1|year)", "growth": "z + (1|year)"}


@pytest.mark.long
def test_correlations_between_rates_are_not_weakened_by_noise():
    """The estimated effects' own correlation is about 0.45 here."""
    results = [build(yearly(seed, 150, 25), formulas=BY_YEAR) for seed in range(6)]
    found = [result.parameters["survival_with_growth_by_year"] for result in results]
    assert np.mean(found) == close(0.7, 0, 0.1)


def test_years_are_drawn_at_each_step_and_plots_last():
    formulas = {"survival": "z + (1|year) + (1|plot)", "growth": "z + (1|year)"}
    inputs = tomllib.loads(build(MEADOW, formulas=formulas).toml)["inputs"]
    assert inputs["survival_by_plot"]["autocorrelation"] == 1
    assert "autocorrelation" not in inputs["growth_by_year"]
    assert inputs["growth_by_year"]["correlation"] == {
        "survival_by_year": "survival_with_growth_by_year"
    }
    assert "year_level" not in inputs


@pytest.mark.long
def test_draws_know_how_few_the_years_are():
    """Resampling individuals alone would give a tenth of this spread."""
    result = built("growth", "z + (1|year)", frame=yearly(1, 12, 300), bootstrap=1000, seed=1)
    error = result.fits.growth.standard_errors.growth_intercept
    assert error < np.std(result.draws["growth_intercept"]) < 1.4 * error
    ratios = (
        np.quantile(result.draws["growth_by_year_sd"], [0.1, 0.9])
        / result.parameters["growth_by_year_sd"]
    )
    assert ratios == close(np.sqrt(11 / stats.chi2.ppf([0.9, 0.1], 10)), 0.12)


@pytest.mark.long
def test_intervals_cover_the_truth():
    truth = {
        "survival_intercept": 0.5,
        "growth_intercept": 0,
        "growth_z": 0.6,
        "survival_by_year_sd": 0.5,
        "growth_by_year_sd": 0.2,
        "survival_with_growth_by_year": 0.7,
    }
    covered = []
    for seed in range(30):
        draws = build(yearly(seed, 10, 80), formulas=BY_YEAR, bootstrap=100, seed=seed).draws
        ranks = [np.mean(np.array(draws[name]) < value) for name, value in truth.items()]
        covered.append(np.abs(np.array(ranks) - 0.5) <= 0.45)
    assert np.mean(covered, axis=0).min() >= 0.75  # of 90% intervals
    assert np.mean(covered) < 0.97


@pytest.mark.parametrize(
    ("rate", "family"), [("seeds", "zero-inflated-negative-binomial"), ("growth", "skew-normal")]
)
@pytest.mark.long
def test_a_refit_is_the_fit_to_the_resampled_rows(rate, family):
    times = np.random.default_rng(2).poisson(1, len(SKEWED))
    refitted = built(rate, "z", family, SKEWED)._estimator.parameters(times[None].astype(float))
    afresh = built(rate, "z", family, SKEWED.loc[SKEWED.index.repeat(times)]).parameters
    assert [refitted[name][0] for name in afresh] == close(list(afresh.values()), 1e-3)


@pytest.mark.long
def test_draws_reach_the_risk_of_extinction():
    formulas = BY_YEAR | {"growth": "s(z, k=5) + (z|year)"}
    families = {"seeds": "negative-binomial"}
    result = build(MEADOW, formulas=formulas, families=families, bootstrap=20, seed=1)
    assert len(result.draws["growth_z_by_year_sd"]) == 20
    low, high = result.intervals["lambda"].interval
    assert low < result.lambda_ < high
    # Establishment is so variable here that some draws would have too many individuals to follow.
    options = {"individuals": False, "threshold": 1, "uncertainty": result.draws}
    risk = instar.viability(result.model, until=5, replicates=40, seed=1, **options)
    assert "invalid_draws" not in [notice.code for notice in risk.warnings]


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("z + 1|year", None, "no random effect"),
        ("z + C(year) + (1|year)", None, "both a fixed and a random"),
        ("z + (1|year) + (z|year)", None, "twice"),
        ("z + (1|survival)", None, "needs 3 levels"),
        ("z + (1|size_next)", None, "at most 400"),
        ("s(z):C(year)", None, "can only be added"),
        ("s(z, by=year)", None, "not understood"),
        ("ns(z, knots=c(1, 9))", None, "not inside the data"),
        ("scale(z)", None, "no scaling"),
        ("s(z, k=2)", None, "Give 3 to 20"),
        ("s(plot)", None, "too few different values"),
        ("z", "poisson", "cannot have the family"),
    ],
)
def test_refusals(formula, family, message):
    with pytest.raises(InputError, match=message):
        built("growth", formula, family)


def lambs():
    """Ewes, and the lambs that some of them bore, which are 1 + 0.5 z in size."""
    rng = np.random.default_rng(4)
    ewes = yearly(2, 3, 200).assign(id=np.tile(np.arange(200), 3))
    ewes["offspring"] = (rng.random(600) < 0.4) * 1
    mothers = ewes[ewes.offspring == 1]
    sizes = 1 + 0.5 * mothers["size"] + rng.normal(0, 0.2, len(mothers))
    return ewes, mothers, sizes


@pytest.mark.parametrize("layout", ["parent_size", "mother", "offspring_size"])
@pytest.mark.long
def test_recruit_size_follows_the_parents(layout):
    ewes, mothers, sizes = lambs()
    if layout == "offspring_size":
        frame = ewes.assign(offspring_size=sizes)
    else:
        link = mothers["size" if layout == "parent_size" else "id"]
        recruits = pd.DataFrame({"year": mothers.year, "size_next": sizes, layout: link})
        frame = pd.concat([ewes, recruits], ignore_index=True)
    line = stats.linregress(mothers["size"], sizes)
    curve = written_rate(build(frame), "recruit_size", SIZES)
    assert curve == close(line.intercept + line.slope * SIZES)


def test_parents_sizes_are_needed_and_on_the_same_scale():
    with pytest.raises(InputError, match="which no recruit has"):
        built("recruit_size", "z")
    with pytest.raises(InputError, match="on the scale of"):
        build(MEADOW.assign(parent_size=np.exp(MEADOW.size_next + 2)))


@pytest.mark.long
def test_random_years_give_the_true_stochastic_growth_rate():
    """Size is immaterial here, so a year multiplies the total by its survival plus its births."""

    def vital_rates(good, other):
        return expit(0.3 + 0.8 * good), np.exp(-1 - 0.6 * (0.8 * good + 0.6 * other))

    rng = np.random.default_rng(1)
    effects = rng.normal(size=(2, 150))
    # With exactly these moments, the years are no source of error.
    effects = np.linalg.solve(
        np.linalg.cholesky(np.cov(effects)), effects - effects.mean(1)[:, None]
    )
    survival, births = vital_rates(*effects)
    year = np.repeat(np.arange(150), 80)
    alive = rng.random(len(year)) < survival[year]
    year = np.append(year, np.repeat(np.arange(150), rng.poisson(80 * births)))
    frame = pd.DataFrame({"year": year, "size_next": rng.normal(size=len(year))})
    frame["size"] = pd.Series(rng.normal(size=len(alive)))
    frame["survival"] = pd.Series(alive * 1)
    frame.loc[frame.survival == 0, "size_next"] = np.nan
    model = build(frame, formulas={"survival": "(1|year)", "growth": "1"}).model
    logs = np.log(sum(vital_rates(*rng.normal(size=(2, 10**6)))))
    risk = instar.viability(model, until=40, replicates=400, individuals=False, threshold=1, seed=1)
    assert risk.stochastic_growth_rate == close(logs.mean(), 0, 0.015)
    assert model.parameters["survival_with_establishment_by_year"] == close(-0.8, 0, 0.08)


def test_effects_that_inputs_cannot_carry_are_refused_or_named():
    with pytest.raises(InputError, match="each individual's own"):
        built("growth", "z + (1|id)", frame=MEADOW.assign(id=MEADOW.index % 10))
    result = build(MEADOW, formulas={"growth": "z + (1|year)", "survival": "z + C(year)"})
    assert any("vary independently" in notice.message for notice in result._notices)


@pytest.mark.parametrize("shape", [-30, -2, 0, 0.01, 0.5, 4, 30])
def test_skew_normal_tails_are_those_of_an_integral(shape):
    law = law_from("skew_normal", {"location": 0, "scale": 1, "shape": shape})
    points = np.array([-12, -7, -5, -3, 0, 2]) / np.hypot(1, max(shape, 0))

    def density(x):
        return 2 * np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi) * ndtr(shape * x)

    width = 14 / np.hypot(1, max(shape, 0))
    expected = [integrate.quad(density, x - width, x, epsabs=0, epsrel=1e-11)[0] for x in points]
    assert law.cdf(points) == pytest.approx(expected, rel=1e-8, abs=0)
    shares = np.array([[0.9, 0.01], [0.01, 0.3]])
    assert law.ppf(shares) == close(stats.skewnorm.ppf(shares, shape))
    assert law.isf(shares) == close(stats.skewnorm.isf(shares, shape))


def test_extra_zeros_cannot_follow_size():
    with pytest.raises(InputError, match="can only be constant"):
        built("seeds", "z | z", "zero-inflated-poisson")


@pytest.mark.parametrize(
    ("family", "shape", "reference"),
    [
        ("skew_normal", {"shape": -4.0}, stats.skewnorm),
        ("skew_normal", {"shape": 0.7}, stats.skewnorm),
        ("student_t", {"df": 2.5}, stats.t),
        ("student_t", {"df": 1e4}, stats.t),
    ],
)
def test_kernels_of_one_shape_are_scipys(family, shape, reference):
    location = np.array([0.5, 1, 2])
    scale = np.array([1.5, 1, 2])
    law = kernel_law(family, {"location": location, "scale": scale, **shape})
    expected = reference(*shape.values(), location, scale)
    points = np.array([[-1], [0.8], [2.5]])
    for method in ("pdf", "cdf", "sf"):
        assert getattr(law, method)(points) == close(getattr(expected, method)(points), 1e-7, 0)
    for share in (0.02, np.array([0.1, 0.5, 0.99])):
        assert law.ppf(share) == close(expected.ppf(share))
        assert law.isf(share) == close(expected.isf(share))
