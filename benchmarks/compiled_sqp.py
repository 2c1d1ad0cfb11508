"""The fastest peer that we know: CasADi's SQP method, generated as C together with its model, and compiled by gcc."""

import hashlib
import re
import subprocess
import tempfile
from pathlib import Path

import casadi as ca
import numpy as np

LIBRARIES = Path(__file__).with_name("__pycache__")  # gcc is slow over a column, so its work is kept.
QUIET = {"print_header": False, "print_iteration": False, "print_status": False, "print_time": False}
# Without a cap, the active-set solver can cycle for ever.
QP = {"print_iter": False, "print_header": False, "print_info": False, "error_on_fail": False, "max_iter": 30}
OPTIONS = {
    "qpsol": "qrqp",
    "qpsol_options": QP,
    "tol_pr": 1e-8,
    "tol_du": 1e-8,
    "max_iter": 30,
    "calc_lam_p": False,
    "oracle_options": {"cse": True},
    **QUIET,
}


class CompiledSqp:
    """A scaled problem with exact Hessians. Each solve starts from the last primal and dual solution.

    Args:
        ipopt: a `WarmIpopt` that has solved the problem once, and lends its formulas, bounds and solution.
    """

    def __init__(self, ipopt):
        self._size, solver = ipopt.size, _compiled(ca.nlpsol("sqp", "sqpmethod", ipopt.problem, OPTIONS))
        given = {"p": np.zeros(solver.nnz_in("p")), **ipopt.bounds, **ipopt.start}
        self._in = {
            name: np.array(value, dtype=float).ravel() * np.ones(solver.nnz_in(name)) for name, value in given.items()
        }
        self._out = {name: np.zeros(solver.nnz_out(name)) for name in ("x", "lam_x", "lam_g")}
        # The QP solver takes its first active set from the multipliers, so those that are nearly zero must be zero.
        for name in ("lam_x0", "lam_g0"):
            self._in[name][np.abs(self._in[name]) < 1e-6] = 0.0
        self._buffer, self._run = solver.buffer()
        for name, array in self._in.items():
            self._buffer.set_arg(solver.index_in(name), array.data)
        for name, array in self._out.items():
            self._buffer.set_res(solver.index_out(name), array.data)
        self._handed_on = [(self._in[f"{name}0"].data, array.data) for name, array in self._out.items()]
        self._first = {name: array.copy() for name, array in self._in.items()}

    def solve(self, p):
        self._in["p"][:] = p
        self._run()
        # The generated code reports no failure, but after one it stops moving. Then it begins afresh.
        if self._out["x"].tobytes() == self._in["x0"].tobytes():
            for name, array in self._first.items():
                self._in[name][:] = array
        else:
            for start, found in self._handed_on:
                start[:] = found
        return self._out["x"] * self._size


def is_formula(function):
    """Whether this C function is a long list of operations, as opposed to a part of the solver."""
    return len(re.findall(r"(?m)^  a\d+=", function)) > 2000


def _compiled(solver):
    generator = ca.CodeGenerator("sqp")
    generator.add(solver)
    # Higher levels gain next to nothing on the model's straight-line code, and take minutes over it.
    pieces = re.split(r"(?m)^(?=static int casadi_f\d+\()", generator.dump())
    source = "".join(('__attribute__((optimize("O1"))) ' if is_formula(piece) else "") + piece for piece in pieces)
    library = LIBRARIES / f"sqp-{hashlib.sha256(source.encode()).hexdigest()[:16]}.so"
    if not library.exists():
        LIBRARIES.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=LIBRARIES) as folder:
            Path(folder, "sqp.c").write_text(source)
            flags = ["-O2", "-march=native", "-fno-math-errno", "-shared", "-fPIC"]
            subprocess.run(["gcc", *flags, "sqp.c", "-o", "sqp.so", "-lm"], cwd=folder, check=True)
            Path(folder, "sqp.so").replace(library)
    return ca.external("sqp", str(library))
