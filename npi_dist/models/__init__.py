"""One folder a model. `catalogue` finds a job's model, and `model` says what the runner asks of one."""
