"""Text files, and the JSON, TOML, YAML and XML in them."""
