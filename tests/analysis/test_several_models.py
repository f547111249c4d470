"""Lists of models, and files that are the parts of one matrix."""

import numpy as np
import pytest
from helpers import close, codes

import instar

SURVIVAL = np.array([[0, 0], [0.5, 0.8]])
BIRTHS = np.array([[0, 0.7], [0, 0]])
GOOD = SURVIVAL + BIRTHS
BAD = np.array([[0, 0.1], [0.3, 0.6]])
RUN = {"until": 10, "threshold": 5, "initial": [20, 40], "seed": 1, "replicates": 20}


@pytest.fixture
def files(write):
    def files(**matrices):
        return [
            write("\n".join(",".join(map(str, row)) for row in matrix), f"{name}.csv")
            for name, matrix in matrices.items()
        ]

    return files


def growth(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


@pytest.mark.parametrize(
    "parts",
    [
        {"U": SURVIVAL, "F": BIRTHS},
        {"F": BIRTHS, "U": SURVIVAL},
        {"matU": SURVIVAL, "matF": BIRTHS / 2, "matC": BIRTHS / 2},
        {"plant_survival": SURVIVAL, "plant_fecundity": BIRTHS},
        {"A": GOOD, "F": BIRTHS},
        {"A": GOOD, "U": SURVIVAL},
        {"first": SURVIVAL, "second": BIRTHS},
    ],
    ids="-".join,
)
def test_parts_are_one_matrix_in_every_command(parts, files):
    paths = files(**parts)
    assert instar.analyze(paths).lambda_ == close(growth(GOOD))
    risk = instar.viability(*paths, **RUN)
    assert instar.analyze(risk.provenance.model).lambda_ == close(growth(GOOD))
    assert (risk.individuals, risk.extinction_probability) == (True, 0)
    assert "parts" in codes(risk)
    assert "environments" not in codes(risk)
    with pytest.raises(instar.InputError, match="parts of one matrix"):
        instar.compare(*paths)


@pytest.mark.parametrize(
    "years",
    [
        {"y2001": GOOD, "y2002": BAD},
        {"y2001": BAD, "y2002": GOOD},
        {"no_seeds": SURVIVAL, "seeds": GOOD},
        {"site_A": GOOD, "site_C": BAD},
        {"site_T": GOOD, "site_F": BAD},
    ],
    ids="-".join,
)
def test_whole_matrices_stay_environments(years, files):
    risk = instar.viability(*files(**years), **RUN)
    assert "parts" not in codes(risk)
    expected = instar.viability(*years.values(), **RUN)
    assert risk.abundance.mean.tolist() == expected.abundance.mean.tolist()
    assert instar.compare(*files(**years)).models == list(years)


def test_the_user_can_say_that_they_are_environments(files):
    seasons = files(winter=SURVIVAL, summer=BIRTHS)
    assert "environments" in codes(instar.viability(*seasons, environments="cycle", **RUN))


def test_several_matrices_each_in_parts(files):
    paths = files(U_1=SURVIVAL, U_2=SURVIVAL / 2, F_1=BIRTHS, F_2=BIRTHS * 3)
    expected = [growth(GOOD), growth(SURVIVAL / 2 + BIRTHS * 3)]
    assert list(instar.compare(paths).lambda_.values()) == close(expected)
    risk = instar.viability(paths, weights=[0, 1], **RUN)
    assert risk.stochastic_growth_rate == close(np.log(expected[1]))


def test_parts_taken_by_their_order_are_announced(files):
    assert "parts" in codes(instar.analyze(files(first=SURVIVAL, second=BIRTHS)))
    assert "parts" not in codes(instar.analyze(files(U=SURVIVAL, F=BIRTHS)))


def test_fit_takes_parts(files, write, run):
    counts = write("time,stage_2\n0,10\n1,8\n2,9.9\n3,10.72\n", "counts.csv")
    arguments = ["--estimate", "initial.stage_2", "--initial", "0,5", "--starts", 1, "--json"]
    _, result, _ = run("fit", *files(U=SURVIVAL, F=BIRTHS), counts, *arguments)
    assert result["estimates"]["initial.stage_2"]["value"] == close(10, rel=1e-4)


def test_a_list_does_as_well_as_several(files):
    paths = files(good=GOOD, bad=BAD)
    expected = instar.viability(GOOD, BAD, **RUN).abundance.mean.tolist()
    lists = [paths, [GOOD, BAD], [GOOD.tolist(), BAD.tolist()], np.array([GOOD, BAD])]
    for several in [*lists, [paths[0], BAD]]:
        for source in (several, iter(several), instar.from_matrices(several)):
            assert instar.viability(source, **RUN).abundance.mean.tolist() == expected
        assert list(instar.compare(several).lambda_.values()) == close([growth(GOOD), growth(BAD)])


@pytest.mark.parametrize("matrix", [GOOD.tolist(), tuple(map(tuple, GOOD)), list(GOOD)])
def test_one_nested_list_is_one_matrix(matrix):
    assert instar.viability(matrix, **RUN).stochastic_growth_rate == close(np.log(growth(GOOD)))
    with pytest.raises(instar.InputError, match="two or more"):
        instar.compare(matrix)


def test_parts_beside_an_array_are_refused(files):
    with pytest.raises(instar.InputError, match="only files"):
        instar.load(SURVIVAL, *files(F=BIRTHS))
