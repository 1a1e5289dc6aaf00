"""Exact solvers for separable fields on a network: state space, Kronecker and banded."""
