"""Jobs that cross every kind of model, parameter, target, method and next step with every other.

`designs` picks the combinations, `worlds` makes each one's model and data, `oracle` works out the
exact answer without any of Calibrant's code, and `judging` holds a result against that.
"""
