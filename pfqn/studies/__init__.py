"""Many solves of one model: sweeps and buffer allocation."""
