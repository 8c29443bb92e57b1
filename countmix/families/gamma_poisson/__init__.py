"""What Poisson and negative binomial counts share: each is Poisson with a gamma-distributed mean.

With mean mu and the gamma's shape r, here called its size, the variance is `mu + mu^2 / r`.
"""
