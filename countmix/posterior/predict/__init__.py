"""The distribution of counts for rows, at posterior draws."""
