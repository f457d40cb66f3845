"""The autoregressive base model."""
