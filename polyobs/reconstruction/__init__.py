"""The LPV and nonlinear deadbeat observers, which are exact when there is no noise."""
