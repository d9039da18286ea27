"""Prices from spot, rate and volatility, smooth enough to differentiate twice.

A tree's price is piecewise linear in spot, so autodiff finds no gamma in it. These functions use
the tree's limit where it has a closed form, and otherwise a grid that does not move with spot.
"""
