"""Run a PyTensor graph as straight-line NumPy code.

A collapsed graph is a few dozen operations on small arrays. Numba takes half a minute or more to
compile one, far longer than the sampling it would speed up, and PyTensor's Python back end spends
most of its time between operations. So each node becomes one line of NumPy, and whatever depends
on the data alone is evaluated once per data set. A node with no rule here runs by its own
``perform`` method, so every graph works. The generated source holds only names made in this file.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.special
from pytensor.compile import optdb
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from scipy.linalg import lapack

Evaluate = Callable[..., list[Any]]

# Fused, in-place and BLAS forms serve compiled back ends only.
_REWRITES = RewriteDatabaseQuery(
    include=["fast_run"], exclude=["cxx_only", "fusion", "inplace", "BlasOpt"]
)

_JOINED = {"Add": " + ", "Mul": " * ", "Sub": " - ", "TrueDiv": " / ", "Pow": " ** "}
_TEMPLATES = {
    "Neg": "-{0}",
    "Sqr": "{0} * {0}",
    "Reciprocal": "1.0 / {0}",
    "LT": "{0} < {1}",
    "LE": "{0} <= {1}",
    "GT": "{0} > {1}",
    "GE": "{0} >= {1}",
    "EQ": "{0} == {1}",
    "Sigmoid": "special.expit({0})",
    "Softplus": "np.logaddexp(0.0, {0})",
}


def _cholesky(matrix: np.ndarray, lower: bool) -> np.ndarray:
    factor, failed = lapack.dpotrf(matrix, lower, True)
    return factor * np.nan if failed else factor


def _solve_triangular(factor: np.ndarray, right: np.ndarray, lower: bool) -> np.ndarray:
    return lapack.dtrtrs(factor, right, lower)[0] if right.size else right


def _perform(node: Any) -> Evaluate:
    def run(*values: Any) -> list[Any]:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        node.op.perform(node, [np.asarray(value) for value in values], storage)
        return [cell[0] for cell in storage]

    return run


def _kind(variable: Any) -> str:
    return type(variable.owner.op).__name__ if variable.owner else ""


class _Source:
    """The lines of NumPy for a graph, split by whether they vary from call to call."""

    def __init__(self, inputs: Sequence[Any], data: Sequence[Any]) -> None:
        self.names = {variable: f"v{i}" for i, variable in enumerate([*inputs, *data])}
        self.varying = set(inputs)
        self.once: list[str] = []
        self.each_call: list[str] = []
        self.scope: dict[str, Any] = {"np": np, "special": scipy.special}

    def keep(self, value: Any) -> str:
        name = f"k{len(self.scope)}"
        self.scope[name] = value
        return name

    def name(self, variable: Any) -> str:
        if variable in self.names:
            return self.names[variable]
        if isinstance(variable, Constant):
            self.names[variable] = self.keep(np.asarray(variable.data)[()])
            return self.names[variable]
        node = variable.owner
        operands = self.operands(node)
        arguments = [self.name(operand) for operand in operands]
        for output in node.outputs:
            self.names[output] = f"v{len(self.names)}"
        targets = ", ".join(self.names[output] for output in node.outputs)
        expression = self.rule(node, arguments)
        line = (
            f"{targets} = {expression}"
            if expression
            else f"[{targets}] = {self.keep(_perform(node))}({', '.join(arguments)})"
        )
        if self.varying.intersection(operands):
            self.varying.update(node.outputs)
            self.each_call.append(line)
        else:
            self.once.append(line)
        return self.names[variable]

    @staticmethod
    def operands(node: Any) -> list[Any]:
        """Skip leading axes that NumPy's broadcasting adds by itself."""
        if type(node.op).__name__ != "Elemwise":
            return list(node.inputs)

        def unpadded(variable: Any) -> Any:
            if _kind(variable) == "DimShuffle":
                inner = variable.owner.inputs[0]
                padding = ["x"] * (variable.ndim - inner.ndim)
                if list(variable.owner.op.new_order) == [*padding, *range(inner.ndim)]:
                    return inner
            return variable

        bare = [unpadded(variable) for variable in node.inputs]
        return bare if max(v.ndim for v in bare) == node.outputs[0].ndim else list(node.inputs)

    def rule(self, node: Any, arguments: list[str]) -> str | None:
        op, kind = node.op, type(node.op).__name__
        first = arguments[0] if arguments else ""
        if kind == "Elemwise":
            return self.elementwise(node, arguments)
        if kind == "DimShuffle":
            order = [axis for axis in op.new_order if axis != "x"]
            dropped = [axis for axis in range(node.inputs[0].ndim) if axis not in order]
            axes = (*order, *dropped)
            moved = first if list(axes) == sorted(axes) else f"{first}.transpose{axes}"
            index = ["None" if axis == "x" else ":" for axis in op.new_order] + ["0"] * len(dropped)
            return f"{moved}[{', '.join(index)}]" if index else moved
        if kind == "Sum" and node.inputs[0].dtype == "float64":
            return f"np.add.reduce({first}, {op.axis})"
        if kind == "Dot":
            return f"{first}.dot({arguments[1]})"
        if kind == "Shape_i":
            return f"np.int64({first}.shape[{op.i}])"
        if kind == "MakeVector":
            return f"np.array([{', '.join(arguments)}], {op.dtype!r})"
        if kind == "Reshape":
            return f"{first}.reshape({arguments[1]})"
        if kind == "Cholesky":
            return f"{self.keep(_cholesky)}({first}, {op.lower})"
        if kind == "SolveTriangular" and not op.unit_diagonal:
            return f"{self.keep(_solve_triangular)}({first}, {arguments[1]}, {op.lower})"
        if kind == "ExtractDiag":
            return f"{first}.diagonal({op.offset}, {op.axis1}, {op.axis2})"
        if kind in ("SpecifyShape", "ScalarFromTensor", "TensorFromScalar", "DeepCopyOp"):
            return first
        return None

    def elementwise(self, node: Any, arguments: list[str]) -> str | None:
        scalar = node.op.scalar_op
        kind = type(scalar).__name__
        dtypes = [variable.dtype for variable in node.inputs]
        # NumPy and PyTensor promote small integers and booleans differently.
        if kind in _JOINED and "float64" in dtypes[:2]:
            return _JOINED[kind].join(arguments)
        if kind == "Switch" and dtypes[1] == dtypes[2] and node.outputs[0].ndim == 0:
            return "{1} if {0} else {2}".format(*arguments)
        if kind == "Switch":
            return f"np.where({', '.join(arguments)}).astype({node.outputs[0].dtype!r}, copy=False)"
        if "float64" not in dtypes:
            return None
        if kind in _TEMPLATES:
            return _TEMPLATES[kind].format(*arguments)
        path, count, _ = getattr(scalar, "nfunc_spec", None) or ("", 0, 0)
        library = scipy.special if path.startswith("scipy.special.") else np
        function = getattr(library, path.rpartition(".")[2], None)
        if function is None or count != len(arguments):
            return None
        return f"{self.keep(function)}({', '.join(arguments)})"


class Program:
    """A graph translated once, to be bound to any data of the same structure."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any], data: Sequence[Any]) -> None:
        self.data_names = [variable.name for variable in data]
        graph = FunctionGraph([*inputs, *data], list(outputs), clone=True)
        optdb.query(_REWRITES).rewrite(graph)
        varying, fixed = graph.inputs[: len(inputs)], graph.inputs[len(inputs) :]
        source = _Source(varying, fixed)
        results = [source.name(output) for output in graph.outputs]
        self.source = "\n".join(
            [
                f"def bind({', '.join(source.names[v] for v in fixed)}):",
                *(f"    {line}" for line in source.once),
                f"    def evaluate({', '.join(source.names[v] for v in varying)}):",
                *(f"        {line}" for line in source.each_call),
                f"        return [{', '.join(results)}]",
                "    return evaluate",
            ]
        )
        exec(compile(self.source, "<bayes_sae graph>", "exec"), source.scope)
        self._bind = source.scope["bind"]

    def bind(self, data: Mapping[str, Any]) -> Evaluate:
        """Return the graph as a function of its inputs alone."""
        return self._bind(*(np.asarray(data[name])[()] for name in self.data_names))
