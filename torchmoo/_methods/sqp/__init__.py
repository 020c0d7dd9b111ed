"""Sequential quadratic programming, for constraints that are functions."""
