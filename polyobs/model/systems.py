"""Other people's models: python-control and scipy.signal systems."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from polyobs.errors import InputError
from polyobs.model.arguments import as_sample_time
from polyobs.model.realisation import minimal_realisation
from polyobs.model.transfer import Ratio, Transfer, controller_form, observer_form

# Two sample times this near each other are the same one, typed differently.
_SAME_TIME = 1e-9

_DEFAULT_LABEL = re.compile(r"(x|u|y|sys)\[\d+\](\$.*)?")


def system_arguments(system: Any, arguments: Mapping[str, Any]) -> tuple[dict[str, Any], bool]:
    """`Problem`'s arguments for a model and the user's other arguments, and whether it is continuous."""
    packages = {kind.__module__.partition(".")[0] for kind in type(system).__mro__}
    read = _from_control if "control" in packages else _from_scipy
    model, dt = read(system)
    merged = model | {key: value for key, value in arguments.items() if value is not None}
    if dt is True or dt == 0:
        return merged, dt is not True
    if abs(as_sample_time(merged.setdefault("dt", dt)) - dt) > _SAME_TIME * dt:
        raise InputError(f"dt is {merged['dt']} but the system is already sampled at {dt:g}: leave dt out")
    return merged, False


def _from_scipy(system: Any) -> tuple[dict[str, Any], Any]:
    """The matrices, and the sample time: 0 for a continuous model, True where it is not stated."""
    from scipy import signal

    if isinstance(system, tuple):
        form, parts, dt = _tuple_form(system)
    elif isinstance(system, signal.lti | signal.dlti):
        dt = (system.dt or True) if isinstance(system, signal.dlti) else 0
        if isinstance(system, signal.StateSpace):
            form, parts = "ss", (system.A, system.B, system.C, system.D)
        elif isinstance(system, signal.ZerosPolesGain):
            form, parts = "zpk", (system.zeros, system.poles, system.gain)
        else:
            form, parts = "tf", (system.num, system.den)
    else:
        raise _not_a_model(system)
    if form == "ss":
        return dict(zip("ABCD", parts, strict=True)), dt
    tops = np.atleast_2d(parts[0])
    if form == "tf":
        column = [Ratio.of_coefficients(top, parts[1]) for top in tops]
    else:
        gains = np.resize(parts[2], len(tops))
        column = [Ratio.of_roots(top, parts[1], gain) for top, gain in zip(tops, gains, strict=True)]
    G = [[entry] for entry in column]
    return minimal_realisation(G, controller_form(G), discrete=dt != 0)._asdict(), dt


def _tuple_form(system: tuple[Any, ...]) -> tuple[str, tuple[Any, ...], Any]:
    """The form, the parts and the sample time of one of scipy's tuples, where its shape tells them."""
    axes = [np.asarray(part, dtype=object).ndim for part in system]
    if len(system) == 5:
        return "ss", system[:4], True if system[4] is None else system[4]
    if axes == [1, 1, 0, 0] and system[3] != 0:
        return "zpk", system[:3], system[3] or True
    if len(system) == 4:
        return "ss", system, 0
    if axes == [2, 1, 0]:  # As cont2discrete returns it.
        return "tf", system[:2], system[2] or True
    raise InputError(
        f"expected a model but got tuple of {len(system)} parts, which does not say whether it is continuous "
        f"or discrete: give scipy.signal.lti(...) or scipy.signal.dlti(..., dt=...)"
    )


def _from_control(system: Any) -> tuple[dict[str, Any], Any]:
    import control

    if not isinstance(system, control.StateSpace | control.TransferFunction):
        raise _not_a_model(system)
    if system.dt is None:
        raise InputError("the system's dt is None: set it to 0 if it is continuous, else to its sample time")
    labels = {"inputs": system.input_labels, "outputs": system.output_labels}
    if isinstance(system, control.StateSpace):
        labels["states"] = system.state_labels
        result = {key: getattr(system, key) for key in "ABCD"}
    else:
        rows = zip(system.num, system.den, strict=True)
        G: Transfer = [list(map(Ratio.of_coefficients, *row)) for row in rows]
        canonical = controller_form(G) if system.issiso() else observer_form(G)
        result = minimal_realisation(G, canonical, discrete=system.dt != 0)._asdict()
    result |= {key: names for key, names in labels.items() if not all(map(_DEFAULT_LABEL.fullmatch, names))}
    if not _DEFAULT_LABEL.fullmatch(system.name):
        result["name"] = system.name
    return result, system.dt


def _not_a_model(system: Any) -> InputError:
    return InputError(
        f"expected a linear state-space or transfer-function model of python-control or scipy.signal, but "
        f"got {type(system).__name__}: make one, or pass the matrices to Problem"
    )
