"""From any table to plain columns and labels."""
