"""The linear program that gives the floor and the filter, and its solvers."""
