"""Dórea and Pimenta's method: the check of contractivity, and Algorithms I and II."""
