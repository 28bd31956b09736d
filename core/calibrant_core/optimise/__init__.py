"""Local searches, and their restarts, which several methods share.

Those for a sum of squares model each residual as a function of the parameters, and not the sum. One
run then gives as many numbers to learn from as there are targets.
"""
