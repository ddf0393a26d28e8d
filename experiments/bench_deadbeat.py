"""The residual ‖(A − L C)ⁿ‖ of `deadbeat_gain` against python-control's `acker`, on the same random pairs.

Entries are standard normal. From about 20 states `acker` refuses pairs by its rank test; its formula then
stands in for it, without that test.
"""

import numpy as np
from tuna_deadbeat import ackermann, random_pairs, residual

from polyobs import deadbeat_gain
from polyobs.common.arrays import Array


def formula(A: Array, C: Array) -> Array:
    """Aⁿ times the last column of the inverse of the observability matrix."""
    n = len(A)
    observability = np.vstack([C @ np.linalg.matrix_power(A, k) for k in range(n)])
    return np.linalg.matrix_power(A, n) @ np.linalg.solve(observability, np.eye(n)[:, -1:])


def main() -> int:
    print(f"{'n':>3} {'pairs':>6} {'refused':>8} {'polyobs':>10} {'acker':>10} {'ratio':>9} {'wins':>5}")
    worse = []
    for n in range(2, 31):
        pairs = list(random_pairs(n, 400 if n <= 6 else 60))
        ours, theirs, unchecked = (
            np.array([residual(A, C, gain(A, C)) for A, C in pairs])
            for gain in (deadbeat_gain, ackermann, formula)
        )
        refused = np.isinf(theirs)
        theirs[refused] = unchecked[refused]
        our_median, their_median = np.median(ours), np.median(theirs)
        print(
            f"{n:3} {len(pairs):6} {refused.sum():8} {our_median:10.1e} {their_median:10.1e} "
            f"{their_median / our_median:9.3g} {np.mean(ours < theirs):5.0%}"
        )
        if our_median > their_median:
            worse.append(n)
    print(f"Worse in the median at n = {worse}" if worse else "No worse in the median at any n")
    return 1 if worse else 0


if __name__ == "__main__":
    raise SystemExit(main())
