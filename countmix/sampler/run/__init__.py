"""Running chains: the interface of a step, records and threads."""
