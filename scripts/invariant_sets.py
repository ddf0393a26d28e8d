"""The three invariant sets of a double integrator with limits and a disturbance, in one picture."""

import matplotlib.pyplot as plt
import numpy as np

from polyobs import Polyhedron, maximal_controlled_invariant_set, maximal_invariant_set, minimal_invariant_set

A, B = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[0.5], [1.0]])
K = np.array([[-0.4, -1.0]])
X = Polyhedron.box([-5, -3], [5, 3])
U = Polyhedron.box([-1], [1])
W = Polyhedron.box([-0.1, -0.1], [0.1, 0.1])

sets = {
    "some input keeps to the limits": maximal_controlled_invariant_set(A, B, X, U, W),
    "u = K x keeps to the limits": maximal_invariant_set(A + B @ K, X & U.preimage(K), W),
    "where u = K x settles": minimal_invariant_set(A + B @ K, W, tolerance=0.01),
}

figure, ax = plt.subplots()
X.plot(ax, color="0.6", fill=False, label="limits")
for label, region in sets.items():
    print(f"{label}: {len(region.A)} facets, area {region.volume:.3f}")
    region.plot(ax, label=label)
ax.set(xlabel="position", ylabel="speed")
figure.legend(loc="upper center", ncols=2)
figure.savefig("invariant_sets.png", dpi=150)
print("saved invariant_sets.png")
