"""Model files: TOML, YAML and JSON, which all hold the structure of `Network.to_dict`."""
