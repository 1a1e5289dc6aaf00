"""Gaussian Markov random fields on graphs and in time."""
