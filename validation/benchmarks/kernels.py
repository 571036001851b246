"""The theta model beside findiff, py-pde, Devito and JAX; and start-up and memory."""

from importlib.metadata import version

import fpsolver as fp
from validation.benchmarks import machine, one_solve, paths, processes, stencil, theta
from validation.tools import Data, table


def compute() -> Data:
    data = {"start": processes.start_up(), "threads": processes.threads("1"), "scaling": processes.scaling()}
    data |= {"checkpointing": processes.checkpointing(), "machine": machine.limits()}
    data["stencils"] = list(map(stencil.compare, stencil.CASES))
    solves = one_solve.compare()
    problem = fp.load("theta")
    total = fp.solve(problem).cost.total
    (ours,) = theta.side_by_side(lambda: fp.solve(problem))
    share = machine.kernel_share(lambda: fp.solve(problem))
    data |= solves | {"search": {"ours": ours, "total": total, "in_kernels": share}}
    data |= {"steps": paths.compare_steps(), "autodiff": paths.optimise()}
    return data | {
        "versions": {name: version(name) for name in ("numba", "findiff", "py-pde", "devito", "jax")}
    }


def _speed(data: Data) -> list[list[object]]:
    (mine, sparse, pde), search, steps = data["one_solve"], data["search"], data["steps"]
    rows = [
        ("one solve to 1e-5", f"{sparse['name']}, SciPy sparse", mine["seconds"], sparse["seconds"]),
        ("one solve to 1e-5", "py-pde", mine["seconds"], pde["seconds"]),
        *((f"stencil on {s['case']}", "Devito", s["ours"], s["devito"]) for s in data["stencils"]),
        ("whole `solve` of theta", "JAX autodiff, L-BFGS-B", search["ours"], data["autodiff"]["seconds"]),
        (f"{steps['steps']:.1e} path steps", "jitted JAX", steps["ours"], steps["jax"]),
    ]
    return [[job, against, ours, theirs, theirs / ours] for job, against, ours, theirs in rows]


def _accuracy(data: Data) -> list[list[object]]:
    autodiff = data["autodiff"]
    return [
        *(
            [e["name"], f"error {e['error']:.1e} on {e['grid'][0]} x {e['grid'][1]}", e["setup"]]
            for e in data["one_solve"]
        ),
        *(
            [f"Devito, {s['case']}", f"differs from ours by {s['difference']:.0e}", s["setup"]]
            for s in data["stencils"]
        ),
        ["JAX paths", "the same cost, within sampling error", data["steps"]["setup"]],
        [
            "JAX autodiff",
            f"true cost {autodiff['true']:.4f} after {autodiff['evaluations']} gradients; "
            f"ours {data['search']['total']:.4f}",
            autodiff["setup"],
        ],
    ]


def _profile(data: Data) -> list[list[object]]:
    mine, search = data["one_solve"][0], data["search"]
    jobs = [
        ("one solve", mine["seconds"], mine["in_kernels"]),
        ("whole `solve`", search["ours"], search["in_kernels"]),
    ]
    return [[job, took * share, took * (1 - share)] for job, took, share in jobs]


def _machine(data: Data) -> list[list[object]]:
    limits = data["machine"]
    rows: list[list[object]] = [
        ["processor", limits["processor"]],
        ["versions", ", ".join(f"{name} {number}" for name, number in data["versions"].items())],
        ["peak of one core, by a matrix product", f"{limits['flops'] / 1e9:.0f} Gflop/s"],
        ["bandwidth of one core, by a copy of 32 MB", f"{limits['bandwidth'] / 1e9:.0f} GB/s"],
    ]
    for case, streams in zip(data["stencils"], (4, 6), strict=True):
        rate = case["node_stages"] / data["threads"][case["case"]][0]
        flops, traffic = rate * case["flops"], rate * 8 * streams
        shares = f"{flops / 1e9:.0f} Gflop/s ({flops / limits['flops']:.0%}), "
        shares += f"{traffic / 1e9:.0f} GB/s ({traffic / limits['bandwidth']:.0%})"
        rows.append([f"kernel on {case['case']}, one core", shares])
    return rows


def tables(data: Data) -> dict[str, str]:
    start = data["start"]
    waits = [
        ("`fpsolver --help`", start["help"]),
        ("first `solve theta`, compiling", start["first"]),
        (f"later `solve theta`, at {start['megabytes']:.0f} MB", start["later"]),
    ]
    growth = [
        (
            a["what"],
            f"{a['size']:,} to {b['size']:,}",
            f"{a['seconds']:.2g} to {b['seconds']:.2g}",
            f"{a['megabytes']:.0f} to {b['megabytes']:.0f}",
        )
        for a, b in zip(data["scaling"][::2], data["scaling"][1::2], strict=True)
    ]
    sweeps = [
        (s["max_memory"], round(s["megabytes"]), round(s["seconds"]), f"{s['total']:.12f}", s["control"])
        for s in data["checkpointing"]
    ]
    return {
        "speed": table(["job", "against", "our seconds", "theirs", "theirs / ours"], _speed(data)),
        "accuracy": table(["program", "verified accuracy", "seconds to set up and compile"], _accuracy(data)),
        "profile": table(
            ["job", "seconds in the kernels", "outside them"],
            _profile(data),
        ),
        "machine": table(["", "measured"], _machine(data)),
        "start-up": table(["command", "seconds"], waits),
        "scaling": table(["ten times the", "size", "seconds", "peak MB"], growth),
        "checkpointing": table(["`max_memory`", "peak MB", "seconds", "cost", "hash of the control"], sweeps),
    }
