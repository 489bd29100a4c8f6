from pfqn._kernels.simulation.line_baseline import Lanes as Lanes
