"""Whole Pareto fronts: the search for one, and the record that holds it."""
