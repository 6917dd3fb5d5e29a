"""The likelihood of a distribution that is a set of point masses.

The distribution has masses p on a grid x. Every factor of the likelihood is a mass, a survival
S[j] = sum(p[j:]), or a short linear form in S and in I[j], the area under the survival beyond
x[j]. One more unknown, the area beyond the grid, lets dc rows be longer than anything seen; it is
the last entry of a `mass` vector.
"""

from dataclasses import dataclass, replace

import numpy as np

from sklearn_window._helpers.typing import Array


@dataclass(frozen=True)
class Forms:
    """Form `row` is the sum of `by_survival * S[atom] + by_area * I[atom]`. Atoms rise."""

    row: Array
    atom: Array
    by_survival: Array
    by_area: Array
    powers: Array  # By form; negative for a divisor.

    @property
    def are_short(self) -> bool:
        """Whether each has one atom. A band has two."""
        return len(self.row) == len(self.powers)


@dataclass(frozen=True)
class MassLikelihood:
    """`at @ log(p) + past @ log(S) + forms.powers @ log(forms)`."""

    x: Array
    at: Array
    past: Array
    forms: Forms
    has_beyond: bool

    def __len__(self) -> int:
        return len(self.x)

    def curves(self, mass: Array) -> tuple[Array, Array]:
        """The survival, and the value of each form."""
        survival, area, forms = np.empty(len(self)), np.empty(len(self)), self.forms
        np.cumsum(mass[-2::-1], out=survival[::-1])
        np.subtract(self.x[1:], self.x[:-1], out=area[:-1])
        area[:-1] *= survival[1:]
        area[-1] = mass[-1]
        np.cumsum(area[::-1], out=area[::-1])
        parts = forms.by_survival * survival[forms.atom] + forms.by_area * area[forms.atom]
        return survival, np.bincount(forms.row, parts, len(forms.powers))

    def pull(self, by_form: Array, by_survival: Array | float = 0.0) -> Array:
        """The gradient of `by_form @ forms + by_survival @ S`."""
        forms, factor = self.forms, by_form[self.forms.row]
        found: Array = np.bincount(forms.atom + 1, factor * forms.by_area, len(self) + 1)
        np.cumsum(found, out=found)
        found[1:-1] *= np.diff(self.x)
        own = found[:-1]
        own += by_survival
        np.add.at(own, forms.atom, factor * forms.by_survival)
        np.cumsum(own, out=own)
        return found

    def balance(self, mass: Array) -> tuple[Array, Array]:
        """The two sides of the gradient: what a little more of each mass gains, and costs."""
        survival, values = self.curves(mass)
        factors = self.forms.powers / values
        gain = self.pull(np.maximum(factors, 0.0), _ratio(self.past, survival))
        gain[:-1] += _ratio(self.at, mass[:-1])
        return gain, self.pull(np.maximum(-factors, 0.0))

    def value(self, mass: Array) -> float:
        survival, values = self.curves(mass)
        pairs = (self.at, mass[:-1]), (self.past, survival), (self.forms.powers, values)
        return float(sum(w @ np.log(v, out=np.zeros(len(v)), where=w != 0) for w, v in pairs))

    def uniform(self) -> Array:
        return np.append(np.ones(len(self)), self.has_beyond) / len(self)

    def iterate(self, mass: Array, steps: int) -> Array:
        """The self-consistency iteration of Denby and Vardi."""
        with np.errstate(all="ignore"):
            for _ in range(steps):
                gain, cost = self.balance(mass)
                mass = mass * np.divide(gain, cost, out=np.ones(len(mass)), where=cost > 0)
                mass /= mass[:-1].sum()
        return mass

    def excess(self, mass: Array) -> Array:
        """By how large a proportion each mass gains more than it costs."""
        with np.errstate(all="ignore"):
            gain, cost = self.balance(mass)
            gain -= cost
            return np.divide(gain, cost, out=np.zeros(len(mass)), where=cost > 0)

    def gap(self, mass: Array) -> float:
        """At a maximum no mass gains more than it costs, and those in use break even."""
        with np.errstate(all="ignore"):
            gain, cost = self.balance(mass)
            gain -= cost
            unevenness = mass @ np.abs(gain) / (mass @ cost)
            np.divide(gain, cost, out=gain, where=cost > 0)
            return float(np.max([gain.max(where=cost > 0, initial=0.0), unevenness]))

    def restricted(self, atoms: Array) -> "MassLikelihood":
        """With no mass but at `atoms`, which rise and include the last."""
        forms, x = self.forms, self.x[atoms]
        place = np.searchsorted(atoms, forms.atom)
        by_survival = forms.by_survival + forms.by_area * (x[place] - self.x[forms.atom])
        past = np.add.reduceat(self.past, np.append(0, atoms[:-1] + 1))
        moved = replace(forms, atom=place, by_survival=by_survival)
        return MassLikelihood(x, self.at[atoms], past, moved, self.has_beyond)


def _ratio(weight: Array, values: Array) -> Array:
    return np.divide(weight, values, out=np.zeros(len(weight)), where=weight > 0)
