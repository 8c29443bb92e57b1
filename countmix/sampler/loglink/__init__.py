"""The log link's state and steps. They ask a family only for each row's likelihood and slopes."""
