"""Theorems 3 and 4 of Tuna, "Deadbeat observer: construction via sets", with the sets met numerically."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from polyobs.common.arrays import Array, frozen
from polyobs.errors import InfeasibleError, InputError
from polyobs.reconstruction.deadbeat_observer import DeadbeatObserver
from polyobs.reconstruction.nonlinear_system import NonlinearSystem
from polyobs.reconstruction.output_classes import DISTINCT, Classes
from polyobs.reconstruction.user_functions import sample_range

_TRIALS = 16

# How far from 0 the search for a twin starts, where the domain is unbounded.
_REACHES = (1, 1, 1, 3, 10, 30)


def deadbeat_observer(
    f: Callable[..., Any],
    h: Callable[..., Any],
    states: int | None = None,
    *,
    inputs: int | None = None,
    inverse: Callable[..., Any] | None = None,
    domain: Any = None,
    input_domain: Any = None,
) -> DeadbeatObserver:
    """An observer for x⁺ = f(x, u), y = h(x) that is exact after a few steps, from any first guess.

    It is x̂⁺ = f([x̂]⁺ ∩ h⁻¹(y), u), where [x̂]⁺ holds the states whose past outputs are those of x̂.

    The paper's Assumption 1 is that some number p of outputs fixes the state. It is tested on a seeded
    sample of the domain, by a search for two states that the outputs do not tell apart; that can refute it,
    but not prove it, so each run keeps searching. The least p that passes is the observer's `steps`: as a
    rule the number of states, or fewer with several outputs. Assumption 2, that a class is the same from
    each of its points, can fail only if f is not one to one or the classes move with u. The observer
    remembers which past it followed, and so stays exact without it.

    Parameters
    ----------
    f, h : callable
        ``f(x)`` or ``f(x, u)``, and ``h(x)``, on arrays. They may fail, or give NaN, where they are not
        defined. Write ``np.cbrt(x)`` for a cube root: ``x ** (1 / 3)`` has no real value below 0.
    states : int, optional
        The number of states; needed if f and h accept more than one number of them.
    inputs : int, optional
        The number of known inputs; by default one if f takes u, else none.
    inverse : callable, optional
        The inverse of f in x, with the same arguments. It is found numerically if it is left out, and it
        shapes only the estimates before the first exact one.
    domain, input_domain : (lower, upper), optional
        Where x and u stay, each side one number or one per entry; ``(0, np.inf)`` for positive ones.
        Give it where it rules out a second state, or where the entries are far from 1 in size.

    Returns
    -------
    DeadbeatObserver
        Its ``run(y, u, x0=)`` gives the estimates `x`, (T, states), which are exact from row `steps` on.

    Raises
    ------
    InfeasibleError
        If Assumption 1 fails. The message gives two states that show the same outputs.

    Examples
    --------
    >>> observer = deadbeat_observer(lambda x: [1 - 1.4 * x[0] ** 2 + x[1], 0.3 * x[0]], lambda x: x[0], 2)
    >>> observer.run([0.0, 1.0, -0.4]).x[-1].round(9)
    array([-0.4,  0.3])
    """
    if callable(states):
        raise InputError("the third argument is the number of states: pass the inverse of f as inverse=")
    system = NonlinearSystem.of(f, h, inverse, states, inputs, domain, input_domain)
    rng = np.random.default_rng(0)
    trials = system.trials(4 * _TRIALS, 1, rng)
    outputs = [np.asarray(system.measure(x)) for x, _ in trials]
    if len({np.shape(y) for y in outputs}) > 1 or not np.size(outputs[0]):
        raise InputError("h returns no outputs, or a number that changes with x: return a fixed number")
    classes = Classes(system, _typical([x for x, _ in trials]), _typical(outputs))
    _check_inverse(classes, trials)
    # For a smooth plant in general position, 2 n + 1 samples tell any two states apart.
    for steps in range(1, 2 * system.states + 2):
        twins = _find_twins(classes, steps, rng)
        if twins is None:
            return DeadbeatObserver(steps, classes, frozen(trials[0][0]))
        shown = " and ".join(str([float(f"{entry:.6g}") for entry in x]) for x in twins)
        if steps == system.states and _has_hidden_motion(classes, steps, rng):
            break
    raise InfeasibleError(
        f"Assumption 1 fails, so there is no deadbeat observer: the states {shown} show the same {steps} "
        f"outputs but do not meet: measure more, or give a domain that holds only one of them"
    )


def _typical(samples: list[Any]) -> Array:
    size = np.median(np.abs(np.array(samples)), axis=0)
    return np.where(size > 0, size, 1.0)


def _check_inverse(classes: Classes, trials: list[tuple[Array, Array]]) -> None:
    system = classes.system
    if system.inverse is None:
        return
    for x, u in trials:
        image = system.follow(x, u)
        assert image is not None
        earlier = system.apply(system.inverse, image, u[0])
        if earlier is None:
            raise InputError(f"inverse {system.inverse.fault} at {image.tolist()}: mend it, or leave it out")
        again = system.follow(earlier, u)
        if again is None or (np.abs(again - image) > DISTINCT * (np.abs(image) + classes.state_size)).any():
            raise InputError(
                f"inverse is not the inverse of f, as f(inverse(x)) differs from x = {image.tolist()}: "
                f"mend it, or leave it out"
            )


def _find_twins(classes: Classes, steps: int, rng: np.random.Generator) -> tuple[Array, Array] | None:
    """Two states that show the same `steps` outputs, and are still apart one step later."""
    system = classes.system
    for x, u in system.trials(_TRIALS, steps, rng):
        y = system.outputs(x, u)
        assert y is not None
        # Symmetries of sign are the commonest cause.
        mirrors = [-x, x * rng.choice([-1, 1], len(x))]
        anywhere = [sample_range(system.domain, rng, reach) for reach in _REACHES]
        for start in [classes.near(x, rng), *mirrors, *anywhere]:
            if (other := classes.rival(x, y, u, start)) is not None:
                return x, other
    return None


def _has_hidden_motion(classes: Classes, steps: int, rng: np.random.Generator) -> bool:
    """Whether most states have twins right beside them. If n outputs leave that, so do any more."""
    twinned = []
    for x, u in classes.system.trials(_TRIALS, steps, rng):
        y = classes.system.outputs(x, u)
        assert y is not None
        twinned.append(classes.rival(x, y, u, classes.near(x, rng)) is not None)
    return bool(np.mean(twinned) > 0.5)
