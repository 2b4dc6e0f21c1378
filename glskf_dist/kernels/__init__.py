"""Covariance functions and graphs, turned into matrices over one mode."""
