"""Arrays and priors in, draws out. docs/algorithm.md describes the sweep."""
