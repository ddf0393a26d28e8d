"""Numbers and arrays that carry affine forms through a user's numpy code.

numpy hands its functions over to them (`__array_ufunc__`, `__array_function__`). Whatever would need their
one value, such as a comparison or `float`, raises `NotEnclosable`, so nothing is evaluated at a point.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from numbers import Real
from types import CellType, FunctionType, MethodType
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from polyobs.model.affine_forms import AffineForm
from polyobs.model.curves import CURVES, table

_BRANCHES = (
    "it compares or branches on its argument (if, max, min, np.where): write that with np.minimum, "
    "np.maximum, np.clip, np.abs or np.interp"
)
_CONVERTS = (
    "it turns its argument into a plain number (float, a function of math or scipy, or an entry of an array "
    "of floats): use numpy's functions, and build the result with np.array([...])"
)
_KNOWN = (
    f"arithmetic, powers, matrix products, solve, inv, {', '.join(CURVES)}, minimum, maximum, clip and interp"
)
_TESTS = {"less", "less_equal", "greater", "greater_equal", "equal", "not_equal"}

_OPERATIONS: dict[str, Callable[..., AffineForm]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "float_power": operator.pow,
    "negative": operator.neg,
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "square": lambda a: a * a,
    "reciprocal": lambda a: as_form(1) / a,
    "hypot": lambda a, b: (a * a + b * b).through(CURVES["sqrt"]),
    "fabs": partial(AffineForm.through, curve=CURVES["absolute"]),
    "minimum": AffineForm.minimum,
    "maximum": AffineForm.maximum,
    "clip": lambda a, lower, upper: a.maximum(lower).minimum(upper),
    **{name: partial(AffineForm.through, curve=curve) for name, curve in CURVES.items()},
}


class NotEnclosable(BaseException):
    """A function did something that has no enclosure. The message says what, and what to write.

    It is no `Exception`, lest the function catch it and carry on along a path that numbers never take.
    """


def as_form(value: Any) -> AffineForm:
    """The form of a traced or a plain number."""
    if isinstance(value, TracedNumber):
        return value.form
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return as_form(value.item())
    if not isinstance(value, Real | np.bool_):
        raise NotEnclosable(f"it yields a {type(value).__name__} in place of a number: use real numbers only")
    number = float(value)
    return AffineForm.between(*((-math.inf, math.inf) if math.isnan(number) else (number, number)))


def traced(value: Any) -> Any:
    """An array or a list that holds traced numbers as a `TracedArray`; anything else as it is."""
    array = np.array(value) if isinstance(value, list | tuple) else value
    if isinstance(array, np.ndarray) and array.dtype == object:
        return array.view(TracedArray) if array.ndim else array.item()
    return value


def _plain(value: Any) -> Any:
    """The reverse of `traced`, so that numpy does its own work."""
    if isinstance(value, TracedNumber):
        return np.array(value, dtype=object)
    if isinstance(value, list | tuple):
        return type(value)(entry if isinstance(entry, int) else _plain(entry) for entry in value)
    return value.view(np.ndarray) if isinstance(value, TracedArray) else value


def _lifted(operation: Callable[..., AffineForm], *values: Any) -> "TracedNumber":
    return TracedNumber(operation(*map(as_form, values)))


def _ufunc(self: Any, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
    name = ufunc.__name__
    if name in _OPERATIONS:
        operation = partial(_lifted, _OPERATIONS[name])
        if method == "__call__" and all(isinstance(value, TracedNumber | float | int) for value in inputs):
            result = operation(*inputs)
        else:
            _require_real(options.pop("dtype", None))
            result = getattr(np.frompyfunc(operation, ufunc.nin, 1), method)(*_plain(inputs), **options)
    elif name == "matmul":
        result = np.matmul(*_plain(inputs), **options)
    else:
        raise NotEnclosable(_BRANCHES if name in _TESTS else f"it calls np.{name}: keep to {_KNOWN}")
    if out is None or isinstance(out[0], TracedNumber):
        return traced(result)
    out[0][...] = result
    return out[0]


def _function(self: Any, function: Any, types: Any, arguments: Any, options: Any) -> Any:
    if function in _REWRITTEN:
        return _REWRITTEN[function](*arguments, **options)
    result = function(*_plain(arguments), **{key: _plain(value) for key, value in options.items()})
    return type(result)(map(traced, result)) if type(result) in (list, tuple) else traced(result)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for limit, apply in ((a_min, np.maximum), (min, np.maximum), (a_max, np.minimum), (max, np.minimum)):
        a = a if limit is None else apply(traced(a), traced(limit))
    return a


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    if any(isinstance(entry, TracedNumber) for part in (xp, fp) for entry in part):
        raise NotEnclosable("its table for np.interp is not fixed: scale or shift the result instead")
    places, heights = np.asarray(xp, dtype=float), np.asarray(fp, dtype=float)
    if np.asarray(x).dtype != object:
        return np.interp(x, places, heights, left, right, period)
    usable = places.ndim == 1 and places.size and places.shape == heights.shape
    if not (usable and np.isfinite([places, heights]).all() and (np.diff(places) > 0).all()):
        raise NotEnclosable("its table for np.interp is malformed: give finite pairs, with xp rising")
    if period is not None or left not in (None, heights[0]) or right not in (None, heights[-1]):
        raise NotEnclosable("it gives np.interp left, right or period: put those values into the table")
    lookup = partial(_lifted, partial(AffineForm.through, curve=table(places, heights)))
    return traced(np.frompyfunc(lookup, 1, 1)(_plain(x)))


def _solve(a: Any, b: Any) -> Any:
    """Gauss and Jordan's elimination. Any pivots give the same exact solution, so the centres choose them."""
    if np.ndim(a) != 2 or np.ndim(b) > 2 or not len(a) == len(a[0]) == len(b):
        raise NotEnclosable("its linear system has the wrong shape: give one square matrix")
    rows = [list(map(as_form, row)) for row in np.column_stack(_plain([np.asarray(a), np.asarray(b)]))]
    for k in range(len(rows)):
        rows[k:] = sorted(rows[k:], key=lambda row: -abs(row[k].centre))
        pivot = [entry / rows[k][k] for entry in rows[k]]
        rows = [[entry - row[k] * lead for entry, lead in zip(row, pivot, strict=True)] for row in rows]
        rows[k] = pivot
    return traced([[TracedNumber(entry) for entry in row[len(rows) :]] for row in rows]).reshape(np.shape(b))


_REWRITTEN: dict[Any, Callable[..., Any]] = {
    np.clip: _clip,
    np.interp: _interp,
    np.linalg.solve: _solve,
    np.linalg.inv: lambda a: _solve(a, np.eye(len(a))),
    **dict.fromkeys((np.max, np.amax), lambda a, axis=None: np.maximum.reduce(a, axis=axis)),
    **dict.fromkeys((np.min, np.amin), lambda a, axis=None: np.minimum.reduce(a, axis=axis)),
}


class TracedNumber(NDArrayOperatorsMixin):
    """One quantity."""

    __slots__ = ("form",)
    __array_ufunc__, __array_function__, clip = _ufunc, _function, _clip

    def __init__(self, form: AffineForm) -> None:
        self.form = form

    def __bool__(self) -> NoReturn:
        raise NotEnclosable(_BRANCHES)

    def __float__(self, *digits: Any) -> NoReturn:
        raise NotEnclosable(_CONVERTS)

    __int__ = __round__ = __float__

    def __getattr__(self, name: str) -> Any:
        # On a plain array of objects, np.sin looks for a method sin of each.
        if name not in _OPERATIONS:
            raise AttributeError(f"a traced number has no attribute {name!r}")
        return partial(getattr(np, name), self)


class TracedArray(np.ndarray):
    """An array of traced and plain numbers."""

    __array_ufunc__: Any = _ufunc
    __array_function__: Any = _function


def _array(value: Any, dtype: Any = None, *, make: Callable[..., Any], **options: Any) -> Any:
    result = make(value, **options)
    if result.dtype != object:
        return make(value, dtype, **options)
    _require_real(dtype)
    return traced(result)


def _require_real(dtype: Any) -> None:
    if np.dtype(dtype) not in (float, object):
        raise NotEnclosable(f"it rounds its argument to the type {np.dtype(dtype)}: leave dtype out")


def _blank(shape: Any, dtype: Any = float, *, fill: float) -> Any:
    array = np.full(shape, fill, dtype)
    return traced(array.astype(object)) if array.dtype == float else array


class _TracingNumpy:
    """numpy, except for the functions that it does not hand over: they make arrays, or are given lists."""

    array, asarray = (
        staticmethod(partial(_array, make=np.array)),
        staticmethod(partial(_array, make=np.asarray)),
    )
    zeros = empty = staticmethod(partial(_blank, fill=0.0))
    ones = staticmethod(partial(_blank, fill=1.0))
    clip, interp = staticmethod(_clip), staticmethod(_interp)

    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)


class _Globals(dict[str, Any]):
    """A live view of a function's globals, each of them `with_tracing_numpy`."""

    def __init__(self, original: dict[str, Any]) -> None:
        super().__init__(__builtins__=original.get("__builtins__", __builtins__))
        self._original = original

    def __missing__(self, name: str) -> Any:
        return with_tracing_numpy(self._original[name])


def with_tracing_numpy(value: Any, within: tuple[Any, ...] = ()) -> Any:
    """A copy of a function, and of those that it calls, in which `np.array` and `np.zeros` hold forms.

    Neither numpy nor the user's module is changed. What this misses is refused, never enclosed wrongly.
    """
    if value is np:
        return _TracingNumpy()
    for name in ("array", "asarray", "zeros", "empty", "ones"):
        if value is getattr(np, name):
            return getattr(_TracingNumpy, name)
    if isinstance(value, MethodType):
        return MethodType(with_tracing_numpy(value.__func__, within), value.__self__)
    if type(value) is partial:
        return partial(with_tracing_numpy(value.func, within), *value.args, **value.keywords)
    if not isinstance(value, FunctionType) or value in within or isinstance(value.__globals__, _Globals):
        return value
    cells = []
    for cell in value.__closure__ or ():
        contents = None if cell == CellType() else cell.cell_contents
        inner = with_tracing_numpy(contents, (*within, value))
        cells.append(cell if inner is contents else CellType(inner))
    copy = FunctionType(value.__code__, _Globals(value.__globals__), None, value.__defaults__, tuple(cells))
    copy.__kwdefaults__, copy.__dict__ = value.__kwdefaults__, value.__dict__
    return copy
