"""A learner whose weights follow a least-squares rule, steered by a meta-learned controller."""

from symla.agents.least_squares.agent import LeastSquares

__all__ = ["LeastSquares"]
