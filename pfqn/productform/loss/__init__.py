"""Product forms on states that linear limits bound, as in a loss network."""
