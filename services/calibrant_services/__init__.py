"""The store, the evaluator and the coordinator."""
