"""The typed study.toml, the registry of methods, and the evaluation of one step."""
