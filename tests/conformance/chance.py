"""The questions whose answers are samples: random weather, whole individuals, and risk."""

from typing import NamedTuple

import numpy as np

import instar
from conformance import compare
from conformance.compare import mean_and_error, share_and_error, variance_and_error, within_chance
from conformance.questions import model, run, stepped
from conformance.reference import answers
from conformance.reference.individuals import SHORT_STEP
from conformance.reference.words import Model

SEED = 1
LEAP = 1 / 32
REFERENCE_REPLICATES = 2000


class Effort(NamedTuple):
    replicates: int
    area: int = 1


# So many individuals that their mean follows the equations, to within about 1 / area.
CROWD = Effort(replicates=40, area=50)


def needs_a_crowd(case):
    """Whether the only reference is the limit of many individuals."""
    has_no_single_meaning_for_few = case.says(r"(density|entries|deaths)\(")
    cannot_be_simulated = case.says(r'pdf\(|"density"')
    return has_no_single_meaning_for_few or (cannot_be_simulated and needs_naive_risk(case))


def needs_simulating(case):
    return case.individuals_interact or case.has_random_weather


def needs_naive_risk(case):
    """With immigration, a population that was once empty need not be empty at the end."""
    return needs_simulating(case) or case.says("immigration")


def effort(case, method):
    """Where a run of exact events is slow, fewer and larger ones give the mean as well."""
    if needs_a_crowd(case):
        return CROWD
    if case.time == "discrete":
        return Effort(2000 if case.says('"state"') else 8000)
    if case.says(r"self\."):  # which costs the square of the population
        return Effort(replicates=100, area=2)
    varies_between_events = case.says(
        r'"(state|inputs|variables|development)"|\b(t|age|progress|lag)\b'
    )
    varies_between_events |= case.says(r'"duration": "\w+\(')
    if method == "exact" and varies_between_events:
        return Effort(replicates=100, area=8)
    return Effort(2000)


def bias_of(case, method=None):
    """A method with a step is out by about step * rate, and rates here are near 1."""
    bias = LEAP if method == "leap" else 0
    if needs_a_crowd(case):
        return bias + 1 / CROWD.area
    if case.time == "continuous" and needs_simulating(case):
        return bias + SHORT_STEP
    return bias


def samples(result, names):
    """For each name, an array of times by replicates."""
    data = result.to_xarray()
    return {name: data[name].transpose("time", "replicate").values for name in names}


def is_weather(case, name):
    return bool(Model(case.table).reads(name) & case.table.get("inputs", {}).keys())


def random_weather(case):
    table = case.crowded()
    is_plain = not case.says('"(state|duration|development)"')
    replicates = 4000 if is_plain else 200
    replicates //= 1 if case.time == "discrete" else 4
    found = samples(run(table, case, replicates=replicates, seed=SEED), case.series)
    expected = answers.series_in_random_weather(table, case.series, case.times, 2 * replicates)
    for name in case.series:
        compare.same_moments(name, found[name][-1], expected[name][-1], bias=1e-3)
        if is_weather(case, name):
            compare.same_shape(name, found[name][0], expected[name][0])
            # The change from one time to the next shows the weather's memory.
            changes = [x[name][-1] - x[name][-2] for x in (found, expected)]
            compare.same_moments(f"the change in {name}", *changes)


def stochastic_growth(case):
    """The mean growth of the logarithm, once the founders have been forgotten."""
    start, end = 8, 40
    runs = answers.series_in_random_weather(case.table, ["young + adult"], [start, end], 500)
    logarithms = np.log(runs["young + adult"])
    expected = mean_and_error((logarithms[1] - logarithms[0]) / (end - start))
    result = instar.viability(
        model(case.table), until=end, replicates=2, seed=SEED, individuals=False
    )
    found = result.stochastic_growth_rate, result.stochastic_growth_standard_error
    assert found[1] < 0.02, "the growth rate is too uncertain to show anything"
    within_chance("the stochastic growth rate", found, expected)


def counted(case):
    """The series that are a matter of who is there. A flow at an instant is not."""
    return [name for name in case.series if name not in ("seen_entries", "seen_deaths")]


def individuals(case, method=None):
    replicates, area = effort(case, method)
    table = case.in_area(area)
    options = {"method": method, "replicates": replicates, "seed": SEED}
    if method == "leap":
        options["step"] = LEAP
    found = samples(run(table, case, individuals=True, **options), counted(case))
    bias = bias_of(case, method)
    if needs_a_crowd(case):
        same_means(case, area, found, bias)
    elif needs_simulating(case):
        runs = answers.individuals(table, counted(case), case.times, REFERENCE_REPLICATES // area)
        for name, sample in found.items():
            compare.same_moments(name, sample[-1], runs.series[name][-1], bias)
    else:
        same_means(case, area, found, bias)
        same_spread(case, area, found, bias)


def same_means(case, area, found, bias):
    expected = answers.series(case.table, case.series, case.times, coarse=True)
    for name, sample in found.items():
        is_intensive = name in case.table.get("variables", {}) or is_weather(case, name)
        size = 1 if is_intensive else area
        for index in (0, 1, -1):
            mean = expected[name].value[index], expected[name].error[index]
            label = f"the mean of {name} at t = {case.times[index]}"
            within_chance(label, mean_and_error(sample[index] / size), mean, bias)


def same_spread(case, area, found, bias):
    """Each unit of area has founders of its own, whose lines are independent of the rest."""
    expected = answers.variances_and_extinction(case.table, case.times[-1], coarse=True)
    for name in case.table["stages"]:
        variance = variance_and_error(found[name][-1] / np.sqrt(area))
        within_chance(f"the variance of {name}", variance, expected[name], 2 * bias)
    empty = sum(found[name][-1] for name in case.table["stages"]) == 0
    chance = share_and_error(max(expected["extinct"].value, 0) ** area, len(empty))
    within_chance("the chance that nobody is left", (empty.mean(), 0), chance, bias)


def viability(case):
    replicates, area = effort(case, "exact")
    options = {"until": case.times[-1], "replicates": replicates, "seed": SEED}
    if needs_a_crowd(case):
        same_abundance(case, instar.viability(model(case.in_area(area)), **options))
        return
    result = instar.viability(model(case.table), **options)
    if not result.individuals:
        instar.viability(model(case.table), individuals=True, **options)  # which says why not
    same_risk(case, result, bias_of(case))


def same_abundance(case, result):
    expected = answers.series(case.table, case.series, case.times, coarse=True)
    total = CROWD.area * sum(expected[name].value[-1] for name in case.table["stages"])
    quantiles = dict(zip(result.abundance["levels"], result.abundance["quantiles"], strict=True))
    spread = (quantiles[0.975][-1] - quantiles[0.025][-1]) / 3.5  # a normal sample of this size
    mean = result.abundance["mean"][-1], spread / np.sqrt(result.replicates)
    within_chance("the mean abundance", mean, (total, 0), bias_of(case))


def same_risk(case, result, bias):
    if needs_naive_risk(case):
        runs = answers.individuals(case.table, counted(case), case.times, REFERENCE_REPLICATES)
        expected = share_and_error(runs.extinct.mean(), REFERENCE_REPLICATES)
    else:
        expected = answers.variances_and_extinction(case.table, case.times[-1], coarse=True)[
            "extinct"
        ]
    error = share_and_error(expected[0], result.replicates)[1]
    within_chance("the risk", (result.extinction_probability, error), expected, bias)


def risk_after_converting(case):
    """`convert --step` keeps the meaning of events and litters."""
    options = {"until": case.times[-1], "replicates": 8000, "seed": SEED}
    same_risk(case, instar.viability(stepped(case.table, LEAP), **options), bias_of(case, "leap"))
