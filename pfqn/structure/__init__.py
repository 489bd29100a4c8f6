"""What follows from a model without solving it: arrays, visit ratios, topology and deadlock."""
