"""Job specs, targets, losses and methods. No database, queue or web."""
