growth <- {growth}
capacity <- {capacity}
catchability <- {catchability}
seed <- {seed}
