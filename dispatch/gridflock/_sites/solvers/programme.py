"""A sparse programme whose objectives are pursued in turn, each among the optima of those before.

HiGHS solves the linear ones and Clarabel the quadratic ones. Pairs of columns may exclude each
other. Such a pair gets its binary only once a solution has used both, and the work on binaries is
limited by counts and not by time, so the same input always has the same answer.
"""

from typing import Any

import clarabel
import highspy
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from gridflock._check import PlanError
from gridflock._kernel import Bools, Floats, Ints
from gridflock._schedule.model.segments import sum_by

_MOST_BINARIES = 600
_MANY_COLUMNS = 15_000
_USED = 1e-6
_STEEP = 1e-8
_EITHER, _DUAL = 0, 1
"""Simplex methods. The first is primal or dual, whichever the last basis is feasible for."""
_OPTIONS = {
    "output_flag": False,
    "simplex_strategy": _EITHER,
    "primal_feasibility_tolerance": 1e-8,
    "dual_feasibility_tolerance": 1e-9,
    "mip_feasibility_tolerance": 1e-8,
    "mip_rel_gap": 1e-6,
    "mip_abs_gap": 1e-8,
    "mip_max_nodes": 2000,
    # These take most of the time and find nothing better. An older HiGHS ignores those it lacks.
    "mip_allow_restart": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
}


class Programme:
    value: Floats
    """Of each column, at the last optimum."""
    dual: Floats
    """Of each row, in the unit of the last linear objective."""

    def __init__(self) -> None:
        self._highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
        for name, setting in _OPTIONS.items():
            self._highs.setOptionValue(name, setting)
        self.value = self.dual = self._slope = self._activity = np.zeros(0)
        self._bounds = self._row_bounds = self._sent_rows = np.zeros((2, 0))
        self._entries = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]
        self._pairs, self._switch = np.zeros((2, 0), np.int64), np.zeros(0, np.int64)

    def columns(self, lower: ArrayLike, upper: ArrayLike) -> Ints:
        """New columns, as many as the bounds have values."""
        first = self._bounds.shape[1]
        self._bounds = np.hstack((self._bounds, np.array(np.broadcast_arrays(lower, upper))))
        return np.arange(first, self._bounds.shape[1])

    def rows(self, lower: ArrayLike, upper: ArrayLike) -> Ints:
        """New rows. An entry can be put until the objective after its row and column are made."""
        first, new = self._row_bounds.shape[1], np.array(np.broadcast_arrays(lower, upper))
        self._row_bounds = np.hstack((self._row_bounds, new))
        return np.arange(first, self._row_bounds.shape[1])

    def put(self, rows: ArrayLike, columns: ArrayLike, entries: ArrayLike = 1.0) -> None:
        """Entries for row -1 are left out."""
        row, column, entry = np.broadcast_arrays(rows, columns, np.asarray(entries, np.float64))
        used = (entry != 0) & (row >= 0)
        self._entries.append((row[used], column[used], entry[used]))

    def exclusive(self, one: Ints, other: Ints) -> None:
        """Of each pair, whose bounds are zero and finite, at most one may be above zero."""
        pairs = np.array([one, other])
        pairs = pairs[:, (self._bounds[1, pairs] > 0).all(axis=0)]
        self._pairs = np.hstack((self._pairs, pairs))
        self._switch = np.append(self._switch, np.full(pairs.shape[1], -1))

    def try_minimum(self, columns: Ints, costs: ArrayLike = 1.0) -> float:
        """Go to an optimum of this objective, without keeping to its optima afterwards."""
        cost = sum_by(columns, np.broadcast_to(costs, columns.shape), self._bounds.shape[1])
        if not self._run(cost):
            self._clear_rounding()
            if not self._run(cost):
                raise PlanError(f"the model of a site ended as {self._highs.getModelStatus().name}")
        return float(cost @ self.value)

    def minimise(self, columns: Ints, costs: ArrayLike = 1.0, exclusively: bool = False) -> float:
        """Keep only this objective's optima. Returns by how much the true optimum may be better.

        The pairs count only `exclusively`, which is for an objective that can gain by using both.
        """
        weights = np.broadcast_to(np.asarray(costs, np.float64), columns.shape)
        if not (unit := float(np.abs(weights).max(initial=0.0))):
            return 0.0
        weights = weights / unit
        bound = best = self.try_minimum(columns, weights)
        if exclusively and self._clashes().any():
            bound = max(bound, self._choose_sides(columns, weights))
            best = float(weights @ self.value[columns])
        steep, tight = np.abs(self._slope) > _STEEP, np.abs(self.dual) > _STEEP
        self._bounds[:, steep] = self.value.clip(*self._bounds)[steep]
        self._row_bounds[:, tight] = self._activity.clip(*self._row_bounds)[tight]
        return max(best - bound, 0.0) * unit

    def forget_basis(self) -> None:
        """Before an objective that moves everything, for which a large one is quicker from cold."""
        if self._bounds.shape[1] > _MANY_COLUMNS:
            self._highs.clearSolver()
            self._highs.setOptionValue("simplex_strategy", _DUAL)

    def try_level(self, columns: Ints, weights: Floats, offsets: Floats) -> None:
        """As `try_minimum`, for the objective of `level`. It knows no pairs, and gives no duals."""
        if (found := self._least_squares(columns, weights, offsets)) is None:
            raise PlanError("the model of a site found no least squares")
        self.value = found[0]

    def level(self, columns: Ints, weights: Floats, offsets: Floats | float = 0.0) -> float:
        """As `minimise`, for half the weighted sum of the squares of `columns + offsets`."""
        bound, original = np.inf, self._saved()
        while (found := self._least_squares(columns, weights, offsets)) is not None:
            bound, before = min(bound, found[1]), self._saved()
            self._approach(columns, found[0][columns])
            if self._pairs.size:
                self.try_minimum(self._pairs.ravel())
            if not self._clashes().any():
                return max(float(weights @ (self.value[columns] + offsets) ** 2) / 2 - bound, 0.0)
            self._restore(before)
            self._keep_larger(self.value[self._pairs].max(axis=0) > _USED)
        self._restore(original)
        self.try_minimum(self._pairs.ravel())
        reached = float(weights @ (self.value[columns] + offsets) ** 2) / 2
        return reached - bound if bound < reached else reached

    def _clear_rounding(self) -> None:
        """An optimum is feasible only to a tolerance, so keeping to it can leave no point at all.
        Widen the rows that it only just misses, and drop a basis that may have drifted."""
        point = np.pad(self.value, (0, self._bounds.shape[1] - len(self.value))).clip(*self._bounds)
        activity = self._matrix() @ point
        miss = np.abs(activity - activity.clip(*self._row_bounds))
        near = (miss > 0) & (miss < _USED)
        self._row_bounds[:, near] += np.outer([-2.0, 2.0], miss[near])
        self._highs.clearSolver()

    def _saved(self) -> tuple[Floats, Floats]:
        return self._bounds.copy(), self._row_bounds.copy()

    def _restore(self, saved: tuple[Floats, Floats]) -> None:
        """Go back to these bounds. Rows that are newer no longer count."""
        bounds, row_bounds = saved
        self._bounds[:, : bounds.shape[1]] = bounds
        self._row_bounds[0], self._row_bounds[1] = -np.inf, np.inf
        self._row_bounds[:, : row_bounds.shape[1]] = row_bounds

    def _approach(self, columns: Ints, target: Floats) -> None:
        """An interior point may be just infeasible, so it is made an objective and not a bound."""
        rows, none = self.rows(target, target), np.zeros(len(columns))
        above, below = self.columns(none, np.inf), self.columns(none, np.inf)
        self.put(rows, [columns, above, below], [[1.0], [-1.0], [1.0]])
        # The last basis is of no help here, and the simplex method slow on a large programme.
        self._highs.setOptionValue("solver", "ipm" if above[0] > _MANY_COLUMNS else "choose")
        self.minimise(np.append(above, below))
        self._highs.setOptionValue("solver", "choose")

    def _clashes(self) -> Bools:
        clashes: Bools = self.value[self._pairs].min(axis=0) > _USED
        return clashes

    def _keep_larger(self, chosen: Bools) -> None:
        one, other = self._pairs[:, chosen]
        smaller = np.where(self.value[one] >= self.value[other], other, one)
        self._bounds[:, smaller] = 0.0

    def _choose_sides(self, columns: Ints, weights: Floats) -> float:
        """End at an optimum with no clash, and return a bound on the best that there is."""
        bound, opened = -np.inf, self._bounds.copy()
        while (clashes := self._clashes()).any():
            if (clashes | (self._switch >= 0)).sum() > _MOST_BINARIES:
                self._keep_larger(clashes)
            else:
                self._bounds[:, : opened.shape[1]] = opened
                self._add_switches(clashes & (self._switch < 0))
                if self._run(sum_by(columns, weights, self._bounds.shape[1]), integer=True):
                    bound = max(bound, self._highs.getInfo().mip_dual_bound)
                self._keep_larger(self._switch >= 0)
            self.try_minimum(columns, weights)
        return bound

    def _add_switches(self, chosen: Bools) -> None:
        """one <= its ceiling * switch, and other <= its ceiling * (1 - switch)."""
        (one, other), none = self._pairs[:, chosen], np.zeros(chosen.sum())
        self._switch[chosen] = switch = self.columns(none, 1.0)
        self.put(self.rows(-np.inf, none), [one, switch], [none + 1, -self._bounds[1, one]])
        ceiling = self._bounds[1, other]
        self.put(self.rows(-np.inf, ceiling), [other, switch], [none + 1, ceiling])

    def _matrix(self) -> "scipy.sparse.csr_array":
        row, column, entry = map(np.concatenate, zip(*self._entries, strict=True))
        shape = self._row_bounds.shape[1], self._bounds.shape[1]
        return scipy.sparse.csr_array((entry, (row, column)), shape)

    def _run(self, cost: Floats, integer: bool = False) -> bool:
        """Hand HiGHS what is new, so that it starts from its last basis. False with no solution."""
        highs, size, count = self._highs, self._bounds.shape[1], self._row_bounds.shape[1]
        known, known_rows = highs.getNumCol(), highs.getNumRow()
        if size > known or count > known_rows:
            row, column, entry = map(np.concatenate, zip(*self._entries, strict=True))
            new = (column >= known) & (row < known_rows)
            entries = _packed(column[new] - known, row[new], entry[new], size - known)
            highs.addCols(size - known, cost[known:], *self._bounds[:, known:], *entries)
            new = row >= known_rows
            entries = _packed(row[new] - known_rows, column[new], entry[new], count - known_rows)
            highs.addRows(count - known_rows, *self._row_bounds[:, known_rows:], *entries)
        every = np.arange(size, dtype=np.int32)
        highs.changeColsBounds(size, every, *self._bounds)
        for changed in (
            (self._row_bounds[:, :known_rows] != self._sent_rows).any(axis=0).nonzero()[0]
        ):
            highs.changeRowBounds(changed, *self._row_bounds[:, changed])
        self._sent_rows = self._row_bounds.copy()
        highs.changeColsCost(size, every, cost)
        if len(switches := self._switch[self._switch >= 0].astype(np.int32)):
            highs.changeColsIntegrality(
                len(switches), switches, np.full(len(switches), integer, "u1")
            )
        highs.run()
        highs.setOptionValue("simplex_strategy", _EITHER)
        solution = highs.getSolution()
        if integer:
            found = highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
        else:
            found = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        if found:
            self.value, self._activity = np.array(solution.col_value), np.array(solution.row_value)
            self._slope, self.dual = np.array(solution.col_dual), np.array(solution.row_dual)
        return bool(found)

    def _least_squares(
        self, columns: Ints, weights: Floats, offsets: Floats | float
    ) -> tuple[Floats, float] | None:
        """All columns' optimal values, and the least objective. None if none was found."""
        free = self._bounds[0] < self._bounds[1]
        value = np.where(free, 0.0, self._bounds[0])
        curvature, slope = np.zeros((2, len(free)))
        curvature[columns], slope[columns] = weights, weights * offsets
        if curvature[free].any():
            matrix = self._matrix()
            inner, fixed = matrix[:, free], matrix @ value
            live = np.diff(inner.indptr) > 0
            matrix = scipy.sparse.vstack((inner[live], scipy.sparse.eye_array(free.sum()))).tocsr()
            bounds = np.hstack(((self._row_bounds - fixed)[:, live], self._bounds[:, free]))
            if (solved := _interior_point(curvature[free], slope[free], matrix, bounds)) is None:
                return None
            value[free] = solved
        return value, float(weights @ (value[columns] + offsets) ** 2) / 2


def _packed(line: Ints, place: Ints, entry: Floats, lines: int) -> tuple[int, Ints, Ints, Floats]:
    """Entries line by line, as HiGHS takes them."""
    order = line.argsort(kind="stable")
    return len(order), line[order].searchsorted(np.arange(lines)), place[order], entry[order]


def _interior_point(
    curvature: Floats, slope: Floats, matrix: "scipy.sparse.csr_array", bounds: Floats
) -> Floats | None:
    lower, upper = bounds
    equal = lower == upper
    below, above = ~equal & (upper < np.inf), ~equal & (lower > -np.inf)
    sides = scipy.sparse.vstack((matrix[equal], matrix[below], -matrix[above]))
    right = np.concatenate((upper[equal], upper[below], -lower[above]))
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(len(right) - equal.sum())]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    square = scipy.sparse.csc_matrix(scipy.sparse.diags_array(curvature))
    solver = clarabel.DefaultSolver(
        square, slope, scipy.sparse.csc_matrix(sides), right, cones, settings
    )
    solution = solver.solve()
    return np.array(solution.x) if str(solution.status) in ("Solved", "AlmostSolved") else None
