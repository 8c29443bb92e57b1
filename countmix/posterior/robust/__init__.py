"""The second opinion on a posterior, and the robust results that may replace it."""
