"""Each kind of term, with what it learned from the fit's rows."""
