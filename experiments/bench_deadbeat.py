"""The residual ‖(A − L C)ⁿ‖ of `deadbeat_gain` against python-control's `acker`, on the same random pairs.

Entries are standard normal. The medians are over the pairs that `acker` accepts, which favours it.
"""

import numpy as np
from tuna_deadbeat import ackermann, random_pairs, residual

from polyobs import deadbeat_gain


def main() -> int:
    print(
        f"{'n':>3} {'pairs':>6} {'acker refused':>14} {'polyobs':>10} {'acker':>10} {'ratio':>9} {'wins':>5}"
    )
    worse = []
    for n in range(2, 31):
        pairs = list(random_pairs(n, 400 if n <= 6 else 60))
        ours, theirs = (
            np.array([residual(A, C, gain(A, C)) for A, C in pairs]) for gain in (deadbeat_gain, ackermann)
        )
        accepted = np.isfinite(theirs)
        our_median, their_median = (np.median(r[accepted] if accepted.any() else r) for r in (ours, theirs))
        print(
            f"{n:3} {len(pairs):6} {(~accepted).sum():14} {our_median:10.1e} {their_median:10.1e} "
            f"{their_median / our_median:9.3g} {np.mean(ours < theirs):5.0%}"
        )
        if our_median > their_median:
            worse.append(n)
    print(f"Worse in the median at n = {worse}" if worse else "No worse in the median at any n")
    return 1 if worse else 0


if __name__ == "__main__":
    raise SystemExit(main())
