"""The steps of a night: pull, check, record, decide, watch, publish and notify."""
