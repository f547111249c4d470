"""Models with about thirty parameters, of each kind that has its own way to sensitivities."""

from instar import Model

TERMS = 25


def _series(trait):
    """A smooth function near 1, with a parameter for each of its terms."""
    return "exp(" + " + ".join(f"w{k} * cos({k + 1} * {trait})" for k in range(TERMS)) + ")"


_WEIGHTS = {f"w{k}": 0.1 / (k + 1) ** 2 for k in range(TERMS)}


def instars(time="continuous", duration="{}", pathogen=False):
    """Nine larval stages, each with a duration, a mortality and an effect of crowding."""
    parameters = {"eggs": 4, "loss": 0.1, "crowding": 1e-3}
    stages = {}
    for k in range(9):
        parameters |= {f"d{k}": 1 + k / 4, f"m{k}": 0.03 + k / 200, f"c{k}": 1e-4 * (k + 1)}
        name = f"instar{k}"
        onward = f"instar{k + 1}" if k < 8 else "adult"
        deaths = f"m{k} + c{k} * {name}"
        if time == "discrete":
            stages[name] = {"becomes": {onward: f"exp(-d{k} * ({deaths}))"}}
        else:
            stages[name] = {"mortality": deaths, "next": onward}
            stages[name]["duration"] = duration.format(f"d{k}")
    adult = {"produces": {"instar0": "eggs / (1 + crowding * adult)"}, "initial": 10}
    adult |= {"becomes": {"adult": "1 - loss"}} if time == "discrete" else {"mortality": "loss"}
    stages["adult"] = adult
    if pathogen:
        parameters["latency"] = 3
        stages["spore"] = {"becomes": {"infection": "1e-4 * (instar3 + adult)"}}
        if time == "discrete":
            stages["infection"] = {"produces": {"spore": "60 / latency"}}
        else:
            stages["spore"]["mortality"] = 0.2
            stages["infection"] = {"duration": "latency", "produces": {"spore": 5}}
    return Model(time=time, parameters=parameters, stages=stages)


def fish(born=5):
    """One stage, whose growth has nearly all the parameters."""
    parameters = {"k": 0.3, "limit": 60, "maturity": 35, "m": 0.4, "eggs": 2e-5} | _WEIGHTS
    births = "eggs * length ** 3 / (1 + fish / 100) if length >= maturity else 0"
    stage = {
        "state": {"length": [2, 70]},
        "growth": {"length": f"k * (limit - length) * {_series('length / 200')}"},
        "mortality": "m * (1 + 5 / length)",
        "produces": {"fish": {"rate": births, "length": born}},
        "initial": {"count": 100, "length": 5},
    }
    return Model(time="continuous", parameters=parameters, stages={"fish": stage})


def plants():
    """An integral projection model."""
    parameters = {"s": 0.5, "slope": 0.7, "spread": 0.5, "seeds": 0.5, "recruit": 1} | _WEIGHTS
    births = f"seeds * size * {_series('size / 20')} / (1 + plant / 100)"
    stage = {
        "state": {"size": [0, 8]},
        "becomes": {"plant": {"rate": "s", "size": "normal(1.2 + slope * size, spread)"}},
        "produces": {"plant": {"rate": births, "size": "normal(recruit, 0.3)"}},
        "initial": {"count": 10, "size": "normal(2, 0.5)"},
    }
    return Model(time="discrete", parameters=parameters, stages={"plant": stage})
