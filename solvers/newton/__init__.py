"""Newton's method on the optimality conditions: active sets, KKT systems and the corrector."""
