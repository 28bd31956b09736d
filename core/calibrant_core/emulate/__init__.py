"""Fast stand-ins for a model, which are learnt from its runs."""
