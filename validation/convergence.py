"""How the grid solver converges on the theta model, and how three optimisers do."""

import numpy as np
from scipy.optimize import minimize

import fpsolver as fp
from validation.tools import Data, Runner, slope, table

ALPHAS = (0.02, 0.25)


def ladder(name: str, quick: bool) -> Data:
    """The error of the uncontrolled cost as one thing is refined, against a far finer grid.

    The other axis is fine enough to resolve the law, or its own aliasing would set the slope.
    """
    problem = fp.load("theta")

    def cost(x: int = 64, y: int = 128, factor: int = 1, scheme: str = "high-order") -> float:
        return fp.discretise(problem, grid=(x, y), time_factor=factor, scheme=scheme, rtol=1e-9).cost()

    if name == "time":
        sizes, found = [1, 2, 3, 4], [cost(32, 32, n) for n in (1, 2, 3, 4, 32)]
    elif "positive" in name:
        sizes = [64, 96, 128] if quick else [128, 192, 256, 384]
        found = [*(cost(n, n // 4, scheme="positive") for n in sizes), fp.evaluate(problem).cost.total]
    else:
        sizes = [32, 48, 64] if quick else [48, 64, 96, 128]
        found = [cost(**{name: n}, factor=1 if quick else 6) for n in (*sizes, 2 * sizes[-1])]
    return {"name": name, "sizes": sizes, "errors": np.abs(np.subtract(found[:-1], found[-1]))}


def optimiser(name: str, alpha: float, count: int) -> list[float]:
    """The total cost after each sweep, or the best one after each evaluation of the gradient."""
    problem = fp.load("theta", alpha=alpha)
    if name != "L-BFGS-B":
        update = "literal" if name == "literal update" else "damped"
        result = fp.solve(problem, update=update, iterations=count, rtol=1e-4, max_work=2e9)
        return [step.total for step in result.history]
    on, costs = fp.discretise(problem, grid=(96, 48)), []

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        cost, gradient = on.cost_and_gradient(flat.reshape(-1, 4))
        costs.append(cost)
        return cost, gradient.ravel()

    minimize(objective, np.zeros(480), jac=True, method="L-BFGS-B", options={"maxfun": count})
    return list(np.minimum.accumulate(costs)[: count + 1])


def optimum(alpha: float) -> float:
    return fp.solve(fp.load("theta", alpha=alpha), starts=1).cost.total


def compute(runner: Runner) -> Data:
    alphas, count = (ALPHAS[1:], 2) if runner.quick else (ALPHAS, 30)
    cases = [(name, alpha, count) for alpha in alphas for name in ("descent", "L-BFGS-B", "literal update")]
    runs = [
        {"name": name, "alpha": alpha, "totals": totals}
        for (name, alpha, _), totals in zip(cases, runner.map(optimiser, cases), strict=True)
    ]
    ladders = runner.map(
        ladder, [(name, runner.quick) for name in ("x", "y", "time", "x and y, positive scheme")]
    )
    return {
        "ladders": ladders,
        "runs": runs,
        "optima": list(zip(alphas, runner.map(optimum, zip(alphas)), strict=True)),
    }


def tables(data: Data) -> dict[str, str]:
    declared = {"x": 7, "y": 8, "time": 4, "x and y, positive scheme": 1}
    orders = [
        (
            row["name"],
            f"{row['sizes'][0]} to {row['sizes'][-1]}",
            declared[row["name"]],
            f"{-slope(row['sizes'], row['errors']):.1f}",
        )
        for row in data["ladders"]
    ]
    marks, optima = (1, 2, 3, 10, 30), dict(data["optima"])
    runs = [
        [
            run["alpha"],
            run["name"],
            *(f"{run['totals'][n]:.4g}" if n < len(run["totals"]) else "stopped" for n in marks),
            f"{optima[run['alpha']]:.4g}",
        ]
        for run in data["runs"]
    ]
    return {
        "orders": table(["refined", "points, or factor on the steps", "declared order", "observed"], orders),
        "optimisers": table(["alpha", "method", *(f"after {n}" for n in marks), "`solve`"], runs),
    }
