"""The questions that have one answer, each put to Instar and to the reference."""

import copy
import json
import re
from functools import lru_cache

import numpy as np

import instar
from conformance.compare import close, reach
from conformance.reference import answers
from conformance.reference.answers import Estimate

# What a method is asked for. It may miss by a few times that, as it only estimates its error.
RTOL = {"delay": 1e-6, "ebt": 3e-4, "grid": 1e-3, "leslie": 1e-2, None: 1e-3}
RTOL_ON_TWO_AXES = 1e-2  # for the grid, whose cost then goes as the cube of its resolution
MARGIN = 3
# For everything else. Finer meshes than the reference's would show less, but take too long.
AGREEMENT = 2e-4
ROUNDING = 1e-6  # where there is no mesh; the reference's variances are good to about 1e-8
ADMITTED = 0.01  # the most that a result may be out by, if it warns that it is not accurate
MUTANT_FERTILITY = 2.5
SHARE = "(young + adult / 2) / (young + adult)"
SETTLING = 2e-6  # the reference stops a run when its growth changes by less
PERIOD, SEASON = 2, "(0.8 + 0.2 * cos(pi * t))"


def agreement(case):
    exact = case.time == "discrete" and not case.says('"state"')
    return ROUNDING if exact else AGREEMENT


def accuracy(case):
    """On a mesh, ask for no more than will be checked."""
    return {"rtol": AGREEMENT / MARGIN} if case.says('"state"') else {}


def agreement_of(result, case):
    warned = any(warning["code"] == "accuracy" for warning in result["warnings"])
    return ADMITTED if warned else agreement(case)


def has_two_axes(case):
    young = case.table["stages"]["young"]
    is_timed = "duration" in young or "development" in young
    ages_as_it_develops = "development" in young and "age" in young["mortality"]
    return len(young.get("state", {})) + is_timed + ages_as_it_develops > 1


def model(table):
    return instar.Model(**copy.deepcopy(table))


@lru_cache(maxsize=1)
def analysis(case):
    """Four questions in a row read this one result."""
    return instar.analyze(model(case.crowded()), **accuracy(case)).to_dict()


def analyze(case, keys):
    result = analysis(case)
    for key, estimate in answers.when_rare(case.crowded()).items():
        if re.match(keys, key):
            withheld = reach(result, key) is None
            reason = result["undefined"].get(key) or result["undefined"].get(key.split(".")[0])
            if withheld and reason:
                raise instar.InputError(key, reason)
            close(key, reach(result, key), estimate, agreement(case), scale=1)
    return result


def growth(case):
    analyze(case, "r$|stable_distribution|reproductive_value")


def with_births_times(table, factor):
    table["define"]["births"] += f" * {factor}"
    return table


def uncrowded(table):
    """Whatever else depends on the population is divided by the area, and so can be taken out."""
    table = json.loads(json.dumps(table).replace("/ area", "* 0"))
    for stage in table["stages"].values():
        stage.pop("immigration", None)
    return table


def close_or_admitted(label, value, error, expected, case):
    assert value is not None, f"{label} is withheld"
    assert error < ADMITTED
    close(label, value, expected, agreement(case) + error + SETTLING, scale=1)


def cycle(case):
    expected = answers.periodic_growth(
        uncrowded(with_births_times(case.in_area(1), SEASON)), PERIOD
    )
    options = {"rtol": RTOL_ON_TWO_AXES / MARGIN} if case.time == "continuous" else {}
    seasonal = model(with_births_times(case.crowded(), SEASON))
    result = instar.analyze(seasonal, cycle=PERIOD, **options)
    close_or_admitted("r", result.r, result.error.get("r", 0), expected, case)


def proportions(case):
    """Births depend on the share of the young, however few there are."""
    expected = answers.periodic_growth(uncrowded(with_births_times(case.in_area(1), SHARE)), PERIOD)
    result = instar.analyze(model(with_births_times(case.crowded(), SHARE)), **accuracy(case))
    if result.r is None:
        raise instar.InputError("r", result.undefined["r"])
    close_or_admitted("r", result.r, result.error.get("r", 0), expected, case)


def generations(case):
    result = analyze(case, "R0|generation_time|life_expectancy")
    # Every birth is proportional to fertility.
    elasticity = result["parameters"]["fertility"]["R0_elasticity"]
    close("the elasticity of R0", elasticity, Estimate(1, 0), agreement(case))


def lives(case):
    analyze(case, "lifespan|lifetime_offspring")


def maturity(case):
    analyze(case, "maturity")


def run(table, case, **options):
    return instar.simulate(model(table), until=case.times[-1], every=case.times[1], **options)


def simulate(case, method=None):
    table = case.crowded()
    if case.time == "discrete":
        result = run(table, case)
        rtol = agreement(case)
    else:
        is_costly = has_two_axes(case) or case.says(r"self\.")
        asked = RTOL_ON_TWO_AXES if method in ("grid", None) and is_costly else RTOL[method]
        result = run(table, case, method=method, rtol=asked)
        rtol = max(MARGIN * asked, agreement(case))
    for name, estimate in answers.series(table, case.series, case.times).items():
        close(name, result.series[name], estimate, rtol)


def equilibrium(case):
    table = case.crowded()
    result = instar.equilibrium(model(table), **accuracy(case)).to_dict()
    for name, estimate in answers.equilibrium(table).items():
        close(name, result["values"][name], estimate, agreement_of(result, case))
    assert result["stable"], "crowding is too gentle here to give cycles"


def root(case):
    table = case.crowded()
    result = instar.equilibrium(model(table), **accuracy(case)).to_dict()
    close("the root", result["leading_root"], answers.root(table), agreement_of(result, case), 1)


def with_invader(table):
    """The model with a second, more fertile life cycle that lives in the totals of the first."""
    table = copy.deepcopy(table)
    factor = MUTANT_FERTILITY / table["parameters"]["fertility"]
    text = json.dumps(table["stages"]).replace("births", f"({factor} * births)")
    for name, stage in json.loads(re.sub('"(young|adult)"', r'"rare_\1"', text)).items():
        stage.pop("initial", None)
        stage.pop("immigration", None)
        table["stages"][name] = stage
    return table


def invasion(case):
    table = case.crowded()
    invader = ["rare_young", "rare_adult"]
    result = instar.analyze(
        model(with_invader(table)), invader=invader, average_year=True, **accuracy(case)
    )
    expected = answers.invasion(table, {"fertility": MUTANT_FERTILITY})
    close("r", result.r, expected["r"], agreement(case), scale=1)
    if not case.says("contributes"):
        close("R0", result.R0, expected["R0"], agreement(case))


def invasion_in_seasons(case):
    """An invader's stages, and a mutant, grow alike along the resident's own course."""
    table = with_births_times(case.crowded(), "(1 + 0.25 * cos(pi * t))")
    invaded = with_invader(table)
    founded = copy.deepcopy(invaded)
    founded["stages"]["rare_adult"]["initial"] = table["stages"]["adult"]["initial"]
    result = instar.analyze(model(invaded), invader=["rare_young", "rare_adult"])
    if result.r is None:
        raise instar.InputError("r", result.undefined["r"])
    expected = answers.periodic_growth(founded, PERIOD, ["rare_young", "rare_adult"])
    close_or_admitted("r", result.r, result.error.get("r", 0), expected, case)
    if not case.says("immigration") and not has_traits_in_time(case):
        fitness = instar.evolve(model(table), {"fertility": (1.9, 2.1)}).fitness(
            2, MUTANT_FERTILITY
        )
        close_or_admitted("fitness", fitness, result.error.r, expected, case)


def has_traits_in_time(case):
    """A scan of such residents is slow."""
    return case.time == "continuous" and case.says(
        r'"state"|\b(age|progress|density)\b|"duration": "(logn|unif|beta)'
    )


def evolve(case):
    table = case.crowded()
    result = instar.evolve(model(table), {"fertility": (1.9, 2.1)}, average_year=True)
    expected = answers.invasion(table, {"fertility": MUTANT_FERTILITY})["r"]
    close("fitness", result.fitness(2, MUTANT_FERTILITY), expected, agreement(case), scale=1)
    assert not result.strategies, "more fertility is always better"


def bifurcate(case):
    """The branch on which the population is present ends at the reference's equilibrium."""
    table = case.crowded()
    result = instar.bifurcate(model(table), {"fertility": (0.1, 2)}, points=8).to_dict()
    ends = [
        branch["values"]["adult"][index]
        for branch in result["branches"]
        for index, value in enumerate(branch["value"])
        if np.isclose(value, 2) and branch["stable"][index]
    ]
    assert len(ends) == 1, f"there is one stable equilibrium, not {ends}"
    close("adult", ends[0], answers.equilibrium(table)["adult"], agreement_of(result, case))
    if not case.says('immigration|"variables"|contributes'):
        offspring = answers.when_rare(table)["R0"]
        threshold = Estimate(2 / offspring.value, 2 * offspring.error / offspring.value**2)
        points = [point["value"] for point in result["points"] if point["kind"] == "invasion"]
        assert len(points) == 1, f"there is one invasion, not {points}"
        close("the invasion point", points[0], threshold, agreement_of(result, case))


def stepped(table, step):
    return instar.convert(model(table), step=step).model


def convert(case):
    """The error is proportional to the step, so two steps extrapolate to the continuous model."""
    table = case.crowded()
    coarse, fine = stepped(table, 1 / 64), stepped(table, 1 / 128)
    left_over = 2e-3  # of the order of the step squared, times rates of up to 3 squared
    r = 2 * instar.analyze(fine).r - instar.analyze(coarse).r
    close("r", r, answers.when_rare(table)["r"], left_over, scale=1)
    if not case.has_random_weather:
        options = {"until": case.times[-1], "every": case.times[1]}
        runs = [instar.simulate(x, **options).series for x in (coarse, fine)]
        for name, estimate in answers.series(table, case.series, case.times).items():
            close(name, 2 * np.array(runs[1][name]) - runs[0][name], estimate, left_over)


def check(case):
    """The model as it was understood means the same, and every stage has an equation."""
    table = case.crowded()
    result = instar.check(model(table)).to_dict()
    for name in [*table["stages"], *table.get("variables", {})]:
        assert any(name in equation for equation in result["equations"])
    understood, written = (
        answers.outline(x, case.series, case.times) for x in (result["model"], table)
    )
    for name in case.series:
        close(name, understood[name], Estimate(written[name], 0), ROUNDING)
