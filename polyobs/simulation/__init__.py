"""Monte Carlo experiments and the online set-valued baselines."""
