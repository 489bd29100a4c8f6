"""The fitted constants of the two-station decomposition, as the kernel's struct `Fit`.

A birth-death chain ignores that the times of a subsystem are not exponential, and that the waits
of its two ends come in bursts. These constants turn both into places that its buffer gains or
loses. In their order, they give:

- the `stretch` of a buffer between steady ends, how that levels off, and that between erratic ones;
- the `residual` of a wait, by the mean, by the variability, and by the length of the buffer;
- the `pooling` of several servers' variability, by that of the service, the rest, and the waits;
- the places gained where the two ends differ in their `servers`;
- the `places` gained, by the causes and the traits that the kernel's `gained_places` lists.
"""

import numpy as np

# Fitted to 1,320 simulated lines of the benchmarks' families `reliable`, with seeds from 10,000,
# and `line`, with seeds from 5,000. The manual's errors are from other seeds.
FOR_LINES = np.concatenate(
    [
        [1.24, 0.06, 0.96],
        [0.90, 1.36, 0.68],
        [0.10, 0.07, 1.08],
        [-0.55, 0.49, 1.07, -0.34],
        [0.42, 0.09, -0.61, 0.10, 0.05, -0.93],
        [0.27, 0.38, 0.33, 0.08, -0.14, -0.97],
        [0.65, -0.27, 0.29, 0.13, -0.22, -0.21],
        [-0.96, 0.80, -1.39, 0.13, 0.22, 1.06],
        [1.36, -0.66, 0.02, -0.22, -0.65, -0.22],
        [0.05, 0.86, 1.02, 0.55, -0.28, 0.00],
        [-0.46, 0.58, -2.00, -2.74, -0.67, 0.19],
        [0.30, -0.49, -0.14, 0.70, 0.33, 0.01],
        [1.62, -0.74, 1.10, 0.34, -1.11, 0.07],
        [-0.90, 0.12, 0.12, -0.71, 0.44, -0.11],
    ]
)
# With splits or merges: a gamma time's residual, independent servers, and a blocked job that
# counts as two thirds of a place.
FOR_OTHERS = np.concatenate(
    [
        [1.25, 0, 1.25],
        [2 / 3, 4 / 3, 0],
        [1, -1, 0],
        np.zeros(4),
        *[[0.67, 0, 0, 0, 0, -0.67]] * 2,
        np.zeros(8 * 6),
    ]
)
