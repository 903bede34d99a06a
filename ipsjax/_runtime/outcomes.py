"""How a simulated run ended."""

OK, OUT_OF_STEPS, STEP_TOO_SMALL, NOT_FINITE, SOLVER_FAILED = range(5)
