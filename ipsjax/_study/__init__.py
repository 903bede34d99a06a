"""The paper's experiments, driven by a config."""
