"""The hyperparameters of penalised blocks."""
