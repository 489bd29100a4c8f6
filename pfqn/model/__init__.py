"""Immutable, validated descriptions of networks, and what can be read off their structure."""
