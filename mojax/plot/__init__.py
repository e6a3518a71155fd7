"""Pictures of solutions. They need the extra `plot`.

`explore` returns a Plotly figure. The others draw on a matplotlib `ax`, or on a new figure, and
return the axes. In all of them, red means failure and nothing else.
"""

from mojax.plot._explore import explore
from mojax.plot._fronts import front, variables
from mojax.plot._runs import convergence, performance_profile

__all__ = ["convergence", "explore", "front", "performance_profile", "variables"]
