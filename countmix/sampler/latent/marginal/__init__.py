"""The marginal move: a slice step on the counts themselves, which everything else follows."""
