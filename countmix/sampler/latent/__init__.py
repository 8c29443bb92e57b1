"""The latent link's state and steps."""
