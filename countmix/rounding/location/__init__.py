"""The latent location m at which a rounded value `m + s e` has a given mean mu.

Everything is measured from the anchor `A = 1 + mu`, which keeps it of modest size at any mean:

    u = log mu
    v = log s - p log A       the log relative spread; the count's sd is about A exp(v)
    q = (m - a(A)) / s        the offset, which is what is solved for
    edge(t) = (a(t) - a(A)) / s = box_cox(t / A) exp(-v)

The count is at least t when `q + e >= edge(t)`, and its mean is the sum of those probabilities.
`rule` shortens that sum, `sums` takes it, and `solver` finds q from it. `table` keeps solutions at the
nodes of `grid`, and interpolates between them with the bicubics of `cells`.
"""
