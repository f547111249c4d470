"""Growth, and the course of one life, while the rates stay as they are at one census."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from conformance.reference import laws
from conformance.reference.branching import CIRCLE, mean_and_variance


def dominant(apply, size):
    """The dominant eigenvector of a positive map, summing to 1, by the power method."""
    vector = np.full(size, 1 / size)
    for _ in range(20_000):
        image = apply(vector)
        image = (image / image.sum() + vector) / 2  # averaged, in case the map is periodic
        if abs(image - vector).sum() < 1e-14:
            return image
        vector = image
    raise AssertionError("the power method does not converge")


def solver(matrix, shift=1.0):
    """The factors of shift * I - matrix."""
    return splu(sparse.csc_array(shift * sparse.eye_array(matrix.shape[0]) - matrix))


def is_breeding(births):
    return sum(birth.amount for birth in births if not birth.clonal) > 0


class Demography:
    def __init__(self, census):
        self.census = census
        self.step = census.step
        self.slices = {}
        self.size = 0
        for name, mesh in census.chain.meshes.items():
            self.slices[name] = slice(self.size, self.size + mesh.size)
            self.size += mesh.size
        self.prospects = {name: census.prospects(name) for name in self.slices}
        self.survival = self.matrix({n: x.mean_moves() for n, x in self.prospects.items()})
        self.births = self.matrix({n: x.mean_births() for n, x in self.prospects.items()})
        self.lifetime = solver(self.survival)

    @cached_property
    def newborn(self):
        return dominant(self.next_generation, self.size)

    def matrix(self, flows_by_origin):
        rows, columns, values = ([np.zeros(0, int)] for _ in range(3))
        for origin, flows in flows_by_origin.items():
            for mean, flow in flows:
                block = sparse.coo_array(flow.where)
                rows.append(block.row + self.slices[flow.target].start)
                columns.append(block.col + self.slices[origin].start)
                values.append(block.data * mean[block.col, 0])
        places = np.concatenate(rows), np.concatenate(columns)
        return sparse.csr_array((np.concatenate(values), places), (self.size, self.size))

    def next_generation(self, newborn):
        return self.births @ self.lifetime.solve(newborn)

    def growth(self):
        projection = self.survival + self.births
        # No eigenvalue exceeds the largest column sum, so lambda is the nearest to this shift.
        inverse = solver(projection, projection.sum(axis=0).max() + 0.01 * self.step)
        stable = dominant(inverse.solve, self.size)
        value = dominant(lambda vector: inverse.solve(vector, "T"), self.size)
        value /= value @ stable
        growth = (projection @ stable).sum()
        offspring = self.next_generation(self.newborn).sum()
        ages_at_births = self.next_generation(self.lifetime.solve(self.newborn)).sum()
        result = {
            "r": np.log(growth) / self.step,
            "R0": offspring,
            "generation_time.cohort": self.step * ages_at_births / offspring,
            "generation_time.parent_age": self.step * growth / (value @ self.births @ stable),
            "life_expectancy": self.step * self.lifetime.solve(self.newborn).sum(),
        }
        for name, part in self.slices.items():
            result[f"stable_distribution.{name}"] = stable[part].sum()
            result[f"reproductive_value.{name}"] = value[part] @ stable[part] / stable[part].sum()
        return result

    def lives(self):
        result = {}
        for name, generating in [("lifespan", self.lifespan), ("lifetime_offspring", self.brood)]:
            mean, variance = mean_and_variance([generating(x) for x in CIRCLE])
            result |= {f"{name}.mean": mean, f"{name}.variance": variance}
        return result

    def lifespan(self, x):
        """E[exp(x * lifespan)]."""
        return self.time_until(1 - self.survival.sum(axis=0), self.survival, x)

    def time_until(self, chance, waiting, x):
        """E[exp(x * time)] for something with this chance each step, counting 0 for never."""
        tick = np.exp(x * self.step)
        return self.newborn @ solver(tick * waiting.T).solve(tick * chance)

    def brood(self, x):
        """E[exp(x * lifetime offspring)], by conditioning on the first step."""

        def weight(births):
            product = 1.0
            for birth in births:
                kept = birth.where.sum(axis=0)[:, None]
                s = 1 + kept * (np.exp(x) - 1)
                product = product * laws.litter_generating_function(birth.litter, birth.amount, s)
            return product

        going_on = {name: [] for name in self.slices}
        ending = np.zeros((self.size, 1), complex)
        for name, prospects in self.prospects.items():
            alone = weight(prospects.births)
            ending[self.slices[name]] = alone
            for fate in prospects.fates:
                weighted = alone * fate.chance * weight(fate.births)
                ending[self.slices[name]] += weighted - alone * fate.chance
                going_on[name] += [(weighted * move.amount, move) for move in fate.moves]
        onward = self.matrix(going_on).astype(complex)
        return self.newborn @ solver(onward.T).solve(ending[:, 0] - onward.sum(axis=0))

    def maturity(self):
        """Maturity is reaching a class that breeds, or meeting an event with births. Not clones."""
        maturing = np.zeros((self.size, 1))
        waiting = {name: [] for name in self.slices}
        for name, prospects in self.prospects.items():
            breeds = is_breeding(prospects.births)
            maturing[self.slices[name]] = breeds
            for fate in prospects.fates:
                with_births = is_breeding(fate.births)
                maturing[self.slices[name]] += (1 - breeds) * fate.chance * with_births
                immature = (1 - breeds) * fate.chance * (1 - with_births)
                waiting[name] += [(immature * move.amount, move) for move in fate.moves]
        waiting = self.matrix(waiting)
        chance = self.time_until(maturing[:, 0], waiting, 0.0)
        age, variance = mean_and_variance(
            [self.time_until(maturing[:, 0], waiting, x) / chance for x in CIRCLE]
        )
        return {"maturity.chance": chance, "maturity.age": age, "maturity.age_variance": variance}
