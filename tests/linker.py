"""Run a PyTensor graph as straight-line NumPy code, so that tests can sample it without compiling.

Each node becomes one line of NumPy, and a node with no rule here runs by its own ``perform``
method. oracle.py has PyTensor itself confirm the results.
"""

import warnings
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise

import numpy as np
import scipy.special
from pytensor.compile import optdb
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.subtensor import indices_from_subtensor
from scipy.linalg import lapack

Evaluate = Callable[..., list[np.ndarray]]

# Fused, in-place and BLAS forms serve compiled back ends only.
_REWRITES = RewriteDatabaseQuery(
    include=["fast_run"],
    exclude=["cxx_only", "fusion", "inplace", "BlasOpt", "local_pow_to_nested_squaring"],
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
    "Softplus": "np.maximum({0}, 0.0) + np.log1p(np.exp(-np.abs({0})))",
}


def _cholesky(matrix: np.ndarray, lower: bool) -> np.ndarray:
    factor, failed = lapack.dpotrf(matrix, lower, True)
    return factor * np.nan if failed else factor


def _solve_triangular(factor: np.ndarray, right: np.ndarray, lower: bool) -> np.ndarray:
    return lapack.dtrtrs(factor, right, lower)[0] if right.size else right


def _add_at(base: np.ndarray, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if base.ndim == 1 and np.shape(values) == rows.shape:
        return base + np.bincount(rows, values, len(base))
    result = np.array(base)
    np.add.at(result, rows, values)
    return result


def _add_in(base: np.ndarray, values: np.ndarray, index: tuple) -> np.ndarray:
    result = np.array(base)
    result[index] += values
    return result


def _split(values: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
    ends = accumulate(sizes.tolist(), initial=0)
    return [values[start:end] for start, end in pairwise(ends)]


def _index(entries: Sequence[slice | str]) -> str:
    def text(entry: slice | str) -> str:
        if isinstance(entry, slice):
            return ":".join(part or "" for part in (entry.start, entry.stop, entry.step))
        return entry

    return ", ".join(map(text, entries)) or "()"


def _perform(node: Apply) -> Evaluate:
    def run(*values: np.ndarray) -> list[np.ndarray]:
        storage: list[list] = [[None] for _ in node.outputs]
        arrays = [value if isinstance(value, slice) else np.asarray(value) for value in values]
        node.op.perform(node, arrays, storage)
        return [cell[0] for cell in storage]

    return run


def _kind(variable: Variable) -> str:
    return type(variable.owner.op).__name__ if variable.owner else ""


class _Source:
    """The lines of NumPy for a graph, split by whether they vary from call to call."""

    def __init__(self, inputs: Sequence[Variable]) -> None:
        self.names = {variable: f"v{i}" for i, variable in enumerate(inputs)}
        self.varying = set(inputs)
        self.once: list[str] = []
        self.each_call: list[str] = []
        self.scope: dict[str, object] = {"np": np, "special": scipy.special}

    def keep(self, value: object) -> str:
        name = f"k{len(self.scope)}"
        self.scope[name] = value
        return name

    def name(self, variable: Variable) -> str:
        if variable in self.names:
            return self.names[variable]
        if isinstance(variable, Constant):
            self.names[variable] = self.keep(np.asarray(variable.data)[()])
            return self.names[variable]
        node = variable.owner
        if isinstance(node.op, CheckAndRaise) and not self.checks_parameters(node):
            self.names[variable] = self.name(node.inputs[0])
            self.varying.update([variable] if node.inputs[0] in self.varying else [])
            return self.names[variable]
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

    def checks_parameters(self, node: Apply) -> bool:
        """Whether a check must run at each call. One on the data alone runs once, here."""
        if type(node.op).__name__ != "CheckParameterValue":
            return False  # shapes and indices come from our own arrays
        conditions = " and ".join(self.name(condition) for condition in node.inputs[1:])
        if self.varying.intersection(node.inputs[1:]):
            return True
        error = ValueError(f"A prior's parameters must satisfy: {node.op.msg}.")
        self.once.append(f"if not ({conditions}): raise {self.keep(error)}")
        return False

    @staticmethod
    def operands(node: Apply) -> list[Variable]:
        """Skip leading axes that NumPy's broadcasting adds by itself."""
        if type(node.op).__name__ != "Elemwise":
            return list(node.inputs)

        def unpadded(variable: Variable) -> Variable:
            if _kind(variable) == "DimShuffle":
                inner = variable.owner.inputs[0]
                padding = ["x"] * (variable.ndim - inner.ndim)
                if list(variable.owner.op.new_order) == [*padding, *range(inner.ndim)]:
                    return inner
            return variable

        bare = [unpadded(variable) for variable in node.inputs]
        return bare if max(v.ndim for v in bare) == node.outputs[0].ndim else list(node.inputs)

    def rule(self, node: Apply, arguments: list[str]) -> str | None:
        op, kind = node.op, type(node.op).__name__
        kind = "Matmul" if kind == "Blockwise" and type(op.core_op).__name__ == "Dot" else kind
        first = arguments[0] if arguments else ""
        if kind == "Elemwise":
            return self.elementwise(node, arguments)
        if kind == "DimShuffle":
            order = [axis for axis in op.new_order if axis != "x"]
            dropped = [axis for axis in range(node.inputs[0].ndim) if axis not in order]
            axes = (*order, *dropped)
            moved = first if list(axes) == sorted(axes) else f"{first}.transpose{axes}"
            if "x" not in op.new_order and not dropped:
                return moved
            index = ["None" if axis == "x" else ":" for axis in op.new_order] + ["0"] * len(dropped)
            return f"{moved}[{', '.join(index)}]" if index else moved
        if kind == "Sum" and node.inputs[0].dtype == "float64":
            return f"np.add.reduce({first}, {op.axis})"
        if kind == "Matmul":
            return f"{first} @ {arguments[1]}"
        if kind == "Alloc":
            return f"np.full([{', '.join(arguments[1:])}], {first})"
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
        if kind == "CheckParameterValue":
            return f"{first} if {' and '.join(arguments[1:])} else {first} - np.inf"
        if kind == "Subtensor":
            return f"{first}[{_index(indices_from_subtensor(arguments[1:], op.idx_list))}]"
        if kind == "IncSubtensor" and not op.set_instead_of_inc:
            where = _index(indices_from_subtensor(arguments[2:], op.idx_list))
            return f"{self.keep(_add_in)}({first}, {arguments[1]}, np.s_[{where}])"
        if kind == "Join" and node.outputs[0].ndim == 1:
            parts = (name for name, v in zip(arguments, node.inputs, strict=True) if v.ndim)
            return f"np.concatenate([{', '.join(parts)}])"
        if kind == "Split" and node.inputs[0].ndim == 1 and len(node.outputs) > 1:
            return f"{self.keep(_split)}({first}, {arguments[-1]})"
        vectors = all(v.ndim == 1 for v in (*node.outputs, *node.inputs[:1], *node.inputs[-1:]))
        by_rows = (
            vectors and kind.startswith("Advanced") and node.inputs[-1].dtype.startswith("int")
        )
        if kind in ("AdvancedSubtensor", "AdvancedSubtensor1") and by_rows and len(arguments) == 2:
            return f"{first}.take({arguments[1]})"
        if kind.startswith("AdvancedIncSubtensor") and by_rows and len(arguments) == 3:
            adds = not op.set_instead_of_inc and not getattr(op, "ignore_duplicates", False)
            return f"{self.keep(_add_at)}({', '.join(arguments)})" if adds else None
        if kind == "ExtractDiag":
            return f"{first}.diagonal({op.offset}, {op.axis1}, {op.axis2})"
        if kind in ("SpecifyShape", "ScalarFromTensor", "TensorFromScalar", "DeepCopyOp", "ViewOp"):
            return first
        return None

    def elementwise(self, node: Apply, arguments: list[str]) -> str | None:
        scalar = node.op.scalar_op
        kind = type(scalar).__name__
        dtypes = [variable.dtype for variable in node.inputs]
        # NumPy and PyTensor promote small integers and booleans differently.
        if kind in _JOINED and "float64" in dtypes[:2]:
            return _JOINED[kind].join(arguments)
        if kind == "Switch" and node.outputs[0].ndim == 0:
            cast = [
                a if d == node.outputs[0].dtype else f"np.{node.outputs[0].dtype}({a})"
                for a, d in zip(arguments, dtypes, strict=True)
            ]
            return f"{cast[1]} if {arguments[0]} else {cast[2]}"
        if kind == "Switch":
            return f"np.where({', '.join(arguments)}).astype({node.outputs[0].dtype!r}, copy=False)"
        if kind in ("AND", "OR"):
            return {"AND": " & ", "OR": " | "}[kind].join(arguments)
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


def translated(inputs, outputs):
    """The outputs, as a function of the inputs."""
    graph = FunctionGraph(list(inputs), list(outputs), clone=True)
    with warnings.catch_warnings():
        # NumPy does the algebra here, so PyTensor's own link to BLAS does not matter.
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        optdb.query(_REWRITES).rewrite(graph)
    source = _Source(graph.inputs)
    results = [source.name(output) for output in graph.outputs]
    lines = [
        *source.once,
        f"def evaluate({', '.join(source.names[v] for v in graph.inputs)}):",
        *(f"    {line}" for line in source.each_call),
        f"    return [{', '.join(results)}]",
    ]
    exec("\n".join(lines), source.scope)
    return source.scope["evaluate"]
