"""Sequential response surfaces."""
