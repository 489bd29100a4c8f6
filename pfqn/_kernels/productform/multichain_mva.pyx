"""Multichain mean value analysis (Reiser and Lavenberg 1980), as a systolic array.

The populations of chain 0 lie along the lanes of a vector. Those of the other chains are counted
through like the digits of a number t. At step s, lane l works on t = s - l, so all that it needs
was finished in an earlier step, and no sum runs across lanes. A ring keeps just the steps that
the slowest digit still looks back to.
"""

import numpy as np

from libc.math cimport log
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from pfqn._kernels.common.loops cimport LANES, Loops
from pfqn._kernels.common.runtime cimport Watch, selected

WIDTH = LANES


def _aligned(rows, width):
    """Ones, in rows that start on cache lines."""
    room = np.ones(rows * width + LANES)
    skip = -room.__array_interface__["data"][0] // 8 % LANES
    return room[skip:skip + rows * width].reshape(rows, width)


cdef class Lanes:
    """WIDTH populations of chain 0, from `first` on. A row of `demands` ends with the think time.

    `inlet` has the queues of the population before `first`, and `outlet` gets those of the last,
    both in the row t modulo their length, which is a power of 2.
    """

    cdef const double[:, ::1] demands, inlet
    cdef const int64_t[::1] populations
    cdef int64_t[::1] strides, digits
    cdef double[:, ::1] ring, jobs, flows
    cdef double[::1] shifted
    cdef size_t[::1] before
    cdef int64_t step, slot, lane, chains, stations
    cdef int64_t rising, due
    cdef readonly double[:, ::1] outlet
    cdef readonly double log_growth

    def __cinit__(self, demands, populations, int64_t first, inlet, int64_t stream):
        cdef int64_t k
        self.demands, self.populations, self.inlet = demands, populations, inlet
        self.chains, self.stations = len(demands), demands.shape[1] - 1
        if self.chains > 64:
            raise ValueError("There are too many chains.")
        self.lane, self.rising, self.due = populations[0] - first, 1, 1
        self.strides = np.cumprod([1, 1, *(populations[1:self.chains - 1] + 1)])
        self.digits = np.zeros(self.chains, np.int64)
        self.ring = _aligned(self.strides[self.chains - 1] + 1, max(1, self.stations) * LANES)
        self.shifted = np.ones(self.stations * LANES + 1)
        self.jobs, self.flows = np.zeros((self.chains, LANES)), np.zeros((self.chains, LANES))
        self.before = np.zeros(self.chains, np.uintp)
        self.outlet = np.ones((stream, self.stations + 1))
        for k in range(LANES):
            self.jobs[0, k] = first + k

    def advance(self, int64_t end, Watch watch):
        """Do the steps before `end`."""
        cdef const Loops* loops = selected()
        cdef const double** before = <const double**>&self.before[0]
        cdef double[LANES] lanes
        cdef int64_t r, i, length = self.ring.shape[0], chains = self.chains
        cdef double* out
        cdef double* jobs
        cdef const double* row
        with nogil:
            while self.step < end:
                for r in range(chains):
                    i = self.slot - self.strides[r]
                    before[r] = &self.ring[i + length * (i < 0), 0]
                    jobs = &self.jobs[r, 0]
                    memcpy(lanes, jobs, 8 * LANES)
                    if r:
                        memcpy(jobs + 1, lanes, 8 * (LANES - 1))
                        jobs[0] = self.digits[r]
                memcpy(&self.shifted[1], before[0], 8 * LANES * self.stations)
                row = &self.inlet[self.step & (self.inlet.shape[0] - 1), 0]
                for i in range(self.stations):
                    self.shifted[i * LANES] = row[i]
                before[0], out = &self.shifted[0], &self.ring[self.slot, 0]
                memcpy(&self.flows[0, 0], &self.jobs[0, 0], 8 * LANES * chains)
                loops.chains_step(
                    out, before, &self.demands[0, 0], &self.flows[0, 0], chains, self.stations
                )
                if self.lane < LANES:
                    self.follow_path()
                elif self.step >= LANES - 1:
                    jobs = &self.outlet[(self.step - LANES + 1) & (self.outlet.shape[0] - 1), 0]
                    for i in range(self.stations):
                        jobs[i] = out[i * LANES + LANES - 1]
                r = 1
                while r < chains and self.digits[r] == self.populations[r]:
                    self.digits[r] = 0
                    r += 1
                if r < chains:
                    self.digits[r] += 1
                self.step, self.slot = self.step + 1, self.slot + 1 if self.slot + 1 < length else 0
                watch.tick(6.0 * chains * self.stations + 50)

    cdef inline void follow_path(self) noexcept nogil:
        """G grows by 1 / X with each job, along the path that fills one chain after the other."""
        if self.step - self.lane == self.due and self.rising < self.chains:
            self.log_growth -= log(self.flows[self.rising, self.lane])
            self.rising += self.jobs[self.rising, self.lane] == self.populations[self.rising]
            self.due += self.strides[min(self.rising, self.chains - 1)]

    def outcome(self):
        """After the last step: each chain's throughput, and 1 + the queues that its jobs find."""
        seen = np.empty((self.chains, self.stations))
        for r in range(self.chains):
            for i in range(self.stations):
                seen[r, i] = (<double*>self.before[r])[<int64_t>i * LANES + self.lane]
        return np.array(self.flows[:, self.lane]), seen
