"""One calculation, from a plan and a start to a solution, and what is told of it. Start at ``converge``."""
