"""Injection policies, and the one loop that runs them."""
