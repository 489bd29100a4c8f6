"""Every guaranteed bound."""
